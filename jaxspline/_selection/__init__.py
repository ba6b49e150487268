"""Choosing lam: searches over any scalar function of log lam, and the criteria they are given."""
