"""The banded solve for one sorted, scaled series. Nothing here knows of batches or raw input."""
