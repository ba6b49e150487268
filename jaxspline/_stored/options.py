"""A layer's options as JSON can hold them. Their names are public, so they are their own keys."""

import dataclasses
from typing import Any

import numpy as np

from jaxspline._inputs import containers
from jaxspline._inputs.pins import Pin
from jaxspline._robust.losses import LOSSES

OPTION_CLASSES = {kind.__name__: kind for kind in (*LOSSES, Pin)}


def to_plain(value: object) -> Any:
    """Options, such as losses, pins and arrays, as JSON can hold them."""
    if dataclasses.is_dataclass(value):
        return {"class": type(value).__name__, "fields": to_plain(vars(value))}
    if isinstance(value, dict):
        return {name: to_plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, int | float | str | None):
        return value
    array = containers.to_numpy(value, np.nan)
    return {"dtype": array.dtype.str, "shape": array.shape, "bytes": array.tobytes().hex()}


def from_plain(value: object) -> Any:
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "class" in value:
        return OPTION_CLASSES[value["class"]](**from_plain(value["fields"]))
    if "dtype" in value:
        return np.frombuffer(bytes.fromhex(value["bytes"]), value["dtype"]).reshape(value["shape"])
    return {name: from_plain(item) for name, item in value.items()}
