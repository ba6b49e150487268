"""Monotone, convex and bounded cubics.

`constraints` states them, `newton` takes a step by one sweep of the solver's factor, `interior`
takes such steps to the minimum, `accuracy` says how near it must come, and `curve` puts the result
in place of the unconstrained one.
"""
