"""Only pickles of format 1 import this module. They look for `Frame` here."""

from types import SimpleNamespace

Frame = SimpleNamespace
