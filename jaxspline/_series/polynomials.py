"""Only pickles of format 1 import this module. They look for `Pieces` here."""

from collections import namedtuple

Pieces = namedtuple("Pieces", "knots derivatives unit first last usable")
