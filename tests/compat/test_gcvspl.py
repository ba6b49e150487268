import jax
import numpy as np
import pytest

import jaxspline as js
from jaxspline.compat._natural_basis import scale_constant
from jaxspline.compat.gcvspl import gcvspl, splder, val_from_cutoff
from tests.support import error, golden, is_error, wiggle


def call(case, **changes):
    inputs, args = case["inputs"], case["args"] | changes
    wk = [0, 0, 0, args["WK4_in"], 0, 0] if "WK4_in" in args else args.get("wk")
    given = {"wx": inputs["WX"], "wy": inputs["WY"], "m": args["M"], "md": args["MD"], "wk": wk}
    return gcvspl(inputs["X"], np.transpose(inputs["Y"]), val=args["VAL"], **given)


def with_three_sets(case):
    """A lone data set three times over, which has the same p and the same statistics."""
    inputs = case["inputs"]
    if len(inputs["Y"]) > 1:
        return case
    set_weights = None if inputs["WY"] is None else 3 * inputs["WY"]
    return case | {"inputs": inputs | {"Y": 3 * inputs["Y"], "WY": set_weights}}


def is_slow(case):
    return case["args"]["M"] != 2


@golden("gcvspl", lambda case: case["group"] == "regular", slow=is_slow)
def test_coefficients_and_statistics_at_the_recorded_p(case):
    outputs, mode = case["outputs"], abs(case["args"]["MD"])
    c, wk, ier = call(case, MD=1, VAL=outputs["WK"][3])
    compared = [0, 1, 2, 3, 5] if mode == 3 else range(6)
    assert ier == 0
    assert error(c.T, outputs["C"]) < 1e-8
    np.testing.assert_allclose(wk[compared], np.array(outputs["WK"])[compared], rtol=1e-8)


@pytest.mark.slow
@golden(
    "gcvspl",
    lambda case: case["group"] == "regular" and abs(case["args"]["MD"]) > 1,
)
def test_the_search_finds_the_recorded_p(case):
    # Each number of sets is another program, so only the cubic meets more than one number.
    _, wk, _ = call(case if case["args"]["M"] == 2 else with_three_sets(case))
    np.testing.assert_allclose(wk[3], case["outputs"]["WK"][3], rtol=1e-4)
    assert error(wk[[0, 1, 4, 5]], np.array(case["outputs"]["WK"])[[0, 1, 4, 5]]) < 1e-4


@golden("gcvspl", lambda case: case["group"] == "regular")
def test_splder_reads_the_fortran_coefficients(case):
    m, outputs, x = case["args"]["M"], case["outputs"], np.array(case["inputs"]["X"])
    for nu, expected in enumerate(np.swapaxes(outputs["splder"], 0, 1)):
        assert error(splder(nu, m, outputs["T"], x, np.transpose(outputs["C"])).T, expected) < 1e-7
    assert not splder(2 * m, m, outputs["T"], x, outputs["C"][0]).any()
    weights = np.array(case["inputs"]["WX"] or np.ones(len(x)))
    assert scale_constant(x, weights, m) == pytest.approx(case["EL"], rel=1e-10)


@golden(
    "gcvspl",
    lambda case: case["group"] in ("interpolation", "stiff", "huge", "limit"),
    slow=is_slow,
)
def test_limiting_cases_give_the_true_spline(case):
    c, wk, ier = call(case)
    x, exact = case["inputs"]["X"], case.get("exact", {})
    fitted = splder(0, case["args"]["M"], x, x, c).T
    tolerance = 1e-8 if "fitted" in exact else max(case["tol"]["fitted"], 1e-8)
    assert ier == 0
    assert error(fitted, exact.get("fitted", case["outputs"]["fitted"])) < tolerance
    if "WK" in exact:
        assert wk[0] == pytest.approx(exact["WK"][0], rel=1e-7)


@pytest.mark.slow
def test_the_search_does_not_depend_on_the_unit_of_x():
    x, y = wiggle(33)
    narrow, wide = (gcvspl(x * scale, y, m=3)[1] for scale in (4, 64000))
    assert wide[2] == pytest.approx(narrow[2], rel=1e-6)
    assert wide[3] == pytest.approx(narrow[3] * 16000.0**5, rel=1e-5)


@golden("gcvspl", is_error)
def test_error_codes(case):
    earlier = case["args"].get("previous_call")
    c, wk, ier = call(case, wk=call(case, **earlier)[1] if earlier else None)
    assert ier == case["outputs"]["IER"]
    assert np.isnan(c).all()
    assert np.isnan(wk).all()


@pytest.mark.slow
def test_it_is_differentiable_and_batched():
    x, y = wiggle(30)

    def slope(y, val):
        c, _, ier = gcvspl(x, y, md=1, val=val)
        return splder(1, 2, 0.4, x, c), ier

    (values, ier), gradients = jax.jit(
        jax.vmap(jax.value_and_grad(slope, has_aux=True), (None, 0))
    )(y, np.array([1e-3, -1.0]))
    assert ier.tolist() == [0, 3]
    assert values[0] == pytest.approx(float(js.fit(x, y, lam=1e-3)(0.4, 1)))
    assert gradients[0] @ y == pytest.approx(float(values[0]))  # the fit is linear in y
    assert np.isnan(values[1])


@pytest.mark.parametrize("m", [2, 3, 4])
def test_the_cutoff_rule_passes_half_the_power(m):
    val = val_from_cutoff(6.0, 100.0, m)
    gain = js.frequency_response(6.0, lam=val, degree=2 * m - 1, spacing=0.01)
    assert gain == pytest.approx(2**-0.5, abs=5e-5)
    assert val_from_cutoff(0.006, 0.1, m) == pytest.approx(val * 1000.0 ** (2 * m - 1))
