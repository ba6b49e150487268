"""Kernels on the piecewise polynomial of one series."""
