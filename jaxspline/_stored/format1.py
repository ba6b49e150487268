"""Read pickles of format 1, which name private classes by the modules that then held them.

Four of those classes are gone. `_settings.py`, `_series/grid.py`, `_series/polynomials.py` and
`_inputs/points.py` exist only to hold stand-ins for them.
`_spline.Spline` and `_piecewise.PiecewisePolynomial` must stay importable under those names.
"""

from typing import Any

import jax
import numpy as np

_NUMBERS = ("log_lam", "df", "gcv", "cv", "reml", "noise_variance", "lam", "status", "evaluations")


def curve(state: dict[str, Any]) -> dict[str, Any]:
    """It did not record which knots were observed."""
    pieces = state["_pieces"]
    frame = state["_frame"]
    units = {"kind": frame.time_kind, "unit": "s", "seconds": 1.0} if frame.time_kind else {}
    arrays = _for_each_series({"pieces": pieces._asdict(), "origin": frame.origin}, pieces.unit)
    arrays["pieces"]["observed"] = None
    return {**arrays, "axis": frame.axis, "units": units, "tail": state["_tail"]}


def spline(state: dict[str, Any]) -> dict[str, Any]:
    design = state["_design"]
    solver = state["_solver"]
    fitted_curve = state["_curve"].__getstate__()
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


def _for_each_series(arrays: object, like: np.ndarray) -> Any:
    """Format 1 kept what a batch shared only once."""
    return jax.tree.map(
        lambda a: np.array(np.broadcast_to(a, like.shape + a.shape[like.ndim :])), arrays
    )
