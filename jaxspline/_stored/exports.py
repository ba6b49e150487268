"""Let `jax.export` serialise functions that take or return the package's pytrees.

An export holds the name of each class, its static fields as JSON, and its other fields in order.
"""

import json
import operator
from collections.abc import Callable
from typing import Any

import jax

from jaxspline._curves.pieces import Pieces
from jaxspline._inputs.frame import Frame
from jaxspline._inputs.units import Units
from jaxspline._model import Design, Model
from jaxspline._stored import keys
from jaxspline._stored.keys import Keys
from jaxspline._stored.plain import OPTION_CLASSES

# An export lists a model's values in this order. The third has always been None.
_MODEL_KEYS = ("order", "method", "selection", "pin_orders", "cyclic", "leave_out")


def register(
    kind: type,
    name: str,
    write: Callable[..., tuple] = lambda *static: static,
    read: Callable[..., tuple] = lambda *stored: stored,
    build: Callable[..., object] | None = None,
) -> None:
    """`write` takes the static fields to plain values, and `read` takes those back.

    `build(static, children)` makes an instance, if JAX's own way to unflatten one will not do.
    """

    def serialised(static: tuple | None) -> bytes:
        # JSON does not know NumPy's integers, such as the nu of a pin may be.
        return json.dumps(write(*static or ()), default=operator.index).encode()

    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"jaxspline.{name}",
        serialize_auxdata=serialised,
        deserialize_auxdata=lambda text: read(*json.loads(text)),
        from_children=build,
    )


def write_model(model: Model) -> tuple[list[object]]:
    stored = keys.MODEL.stored(model)
    return ([stored.get(key) for key in _MODEL_KEYS],)


def read_model(values: list[object]) -> tuple[Model]:
    model = Model(**keys.MODEL.fields(dict(zip(_MODEL_KEYS, values, strict=False))))
    return (model._replace(pin_orders=tuple(model.pin_orders)),)


def _register_named_tuple(kind: type[Design | Pieces], name: str, own_keys: Keys) -> None:
    """The static part is the key of each field, which is None for a field that is not stored."""
    key_of_field = {field: key for key, field in own_keys.field_of_key.items()}

    def build(stored_keys: tuple[str, ...], children: list[object]) -> object:
        return kind(**own_keys.fields(dict(zip(stored_keys, children, strict=True))))

    register(kind, name, write=lambda: tuple(map(key_of_field.get, kind._fields)), build=build)


def _write_frame(axis: int, units: Units) -> tuple[int, list[object]]:
    return axis, list(keys.UNITS.stored(units).values())


def _build_frame(static: tuple[int, list[object]], children: list[Any]) -> Frame:
    axis, stored_units = static
    units = Units(**keys.UNITS.fields_in_order(stored_units))
    return Frame(axis=axis, units=units, **keys.FRAME.fields_in_order(children))


_register_named_tuple(Design, "Design", keys.DESIGN)
_register_named_tuple(Pieces, "Pieces", keys.PIECES)
register(Frame, "Frame", write=_write_frame, build=_build_frame)
for _name, _kind in OPTION_CLASSES.items():
    register(_kind, _name)
