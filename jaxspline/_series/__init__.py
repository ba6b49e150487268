"""One series, from the caller's order and units to the solver's and back."""
