"""The only code that sees raw input: it converts, checks and shifts."""
