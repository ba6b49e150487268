"""The front of an additive model: its terms, reading its data, and its result."""
