"""Read pickles of format 1, which name four classes in modules that no longer exist.

Stand-ins take their places. The other two, `_spline.Spline` and `_piecewise.PiecewisePolynomial`,
must stay importable under those names.
"""

import sys
from collections import namedtuple
from types import ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

_STAND_INS: dict[str, dict[str, type]] = {
    "jaxspline._settings": {"Solver": namedtuple("Solver", "order method per_weight")},
    "jaxspline._series.grid": {"Design": namedtuple("Design", "x weights roughness log_lam")},
    "jaxspline._series.polynomials": {
        "Pieces": namedtuple("Pieces", "knots derivatives unit first last usable")
    },
    "jaxspline._inputs.points": {"Frame": SimpleNamespace},
}
_NUMBERS = ("log_lam", "df", "gcv", "cv", "reml", "noise_variance", "lam", "status", "evaluations")


def install() -> None:
    for name, classes in _STAND_INS.items():
        sys.modules[name] = module = ModuleType(name)
        vars(module).update(classes)


def curve(state: dict[str, Any]) -> dict[str, Any]:
    """It did not record which knots were observed."""
    pieces, frame = state["_pieces"], state["_frame"]
    units = {"kind": frame.time_kind, "unit": "s", "seconds": 1.0} if frame.time_kind else {}
    arrays = _for_each_series({"pieces": pieces._asdict(), "origin": frame.origin}, pieces.unit)
    arrays["pieces"]["observed"] = None
    return {**arrays, "axis": frame.axis, "units": units, "tail": state["_tail"]}


def spline(state: dict[str, Any]) -> dict[str, Any]:
    design, solver, fitted_curve = (
        state["_design"],
        state["_solver"],
        state["_curve"].__getstate__(),
    )
    arrays = {name: state[name] for name in _NUMBERS}
    arrays |= {name: state[f"_{name}"] for name in ("fitted", "residuals", "leverage", "y")}
    arrays["level"] = np.zeros_like(np.asarray(state["df"]))
    arrays["design"] = {"x": design.x, "weights": design.weights, "roughness": design.roughness}
    arrays = _for_each_series(arrays, state["df"])
    order = np.argsort(arrays["design"]["x"], kind="stable")
    fitted_curve["pieces"]["observed"] = np.take_along_axis(arrays["leverage"] > 0, order, -1)
    return {
        **arrays,
        "curve": fitted_curve,
        "model": {"order": solver.order, "method": solver.method},
    }


def _for_each_series(arrays: Any, like: Any) -> Any:
    """Format 1 kept what a batch shared only once."""
    return jax.tree.map(
        lambda a: np.array(np.broadcast_to(a, like.shape + a.shape[like.ndim :])), arrays
    )
