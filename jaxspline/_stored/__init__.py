"""Stored data: `pickles`, serialised `exports`, and the `keys` under which both hold each field."""
