"""Plain calls: direct them, pad their data, share them out among threads, and report on them."""
