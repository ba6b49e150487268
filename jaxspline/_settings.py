"""Only pickles of format 1 import this module. They look for `Solver` here."""

from collections import namedtuple

Solver = namedtuple("Solver", "order method per_weight")
