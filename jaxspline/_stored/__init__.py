"""What a pickle or a serialised export holds: a numbered format of plain values.

Format 1 named private classes. Later ones are dicts of NumPy arrays, numbers and strings.
Formats 3 and 4 only add keys, and where one is absent its default means what it did before. The key
of format 4 is a spline's bounds, so the bands of an earlier one are not cut off at them.
"""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxspline._inputs import containers
from jaxspline._inputs.pins import Pin
from jaxspline._robust.losses import Baseline, Bisquare, Expectile, Huber
from jaxspline._stored import format1

FORMAT = 4
_OPTION_CLASSES = {kind.__name__: kind for kind in (Baseline, Bisquare, Expectile, Huber, Pin)}

format1.install()


def packed(state: dict[str, Any]) -> dict[str, Any]:
    def plain(leaf: Any) -> Any:
        is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return np.asarray(leaf) if is_concrete else leaf

    return {"format": FORMAT, **jax.tree.map(plain, state)}


def unpacked(state: dict[str, Any], migrate: Callable[[Any], dict[str, Any]] = dict) -> Any:
    """The state in today's format. `migrate` takes it there from format 1."""
    state = dict(state)
    version = state.pop("format", 1)
    if version > FORMAT:
        raise ValueError(
            f"this was stored in format {version}, by a later jaxspline than this one, which reads "
            f"formats up to {FORMAT}; upgrade jaxspline"
        )
    return migrate(state) if version == 1 else state


def on_device(tree: Any) -> Any:
    """Each array keeps its type, whatever JAX's x64 setting."""
    with jax.enable_x64(True):
        return jax.tree.map(
            lambda a: jax.device_put(a) if isinstance(a, np.ndarray | np.generic) else a, tree
        )


def to_plain(value: Any) -> Any:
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


def from_plain(value: Any) -> Any:
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "class" in value:
        return _OPTION_CLASSES[value["class"]](**from_plain(value["fields"]))
    if "dtype" in value:
        return np.frombuffer(bytes.fromhex(value["bytes"]), value["dtype"]).reshape(value["shape"])
    return {name: from_plain(item) for name, item in value.items()}


def exportable(
    kind: type,
    rebuild: Callable[..., tuple] = lambda *static: static,
    describe: Callable[..., tuple] = lambda *static: static,
) -> None:
    """Let `jax.export` serialise a pytree. The functions read and write its static fields."""
    name = f"jaxspline.{kind.__name__}"
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        return
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=name,
        serialize_auxdata=lambda static: json.dumps(describe(*static)).encode(),
        deserialize_auxdata=lambda text: rebuild(*json.loads(text)),
    )


for _kind in _OPTION_CLASSES.values():
    exportable(_kind)
