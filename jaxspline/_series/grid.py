"""Only pickles of format 1 import this module. They look for `Design` here."""

from collections import namedtuple

Design = namedtuple("Design", "x weights roughness log_lam")
