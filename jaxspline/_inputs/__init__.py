"""The only code that sees raw input: it converts, checks, shifts and pads."""
