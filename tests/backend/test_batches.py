"""A batch equals a loop, however it is laid out, and one series never affects another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspline as js
from tests.support import error, slow, wiggle

COUNT, N = 300, 64  # several tiles, the last of them overlapping; large enough for the shortcuts


@pytest.fixture(scope="module")
def batch():
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.5, 1.5, (COUNT, N)), axis=1)
    y = np.sin(x / 5) + 0.3 * rng.normal(size=x.shape)
    return x, y, np.where(rng.random(x.shape) < 0.1, np.nan, y), rng.uniform(1, 50, COUNT)


def looped(function, *arrays):
    return np.stack([function(*row) for row in zip(*arrays, strict=True)])


@pytest.mark.parametrize("shuffle", [slow(False), slow(True)])
def test_a_shared_grid(batch, shuffle):
    x, complete, gappy, _ = batch
    x = np.random.default_rng(1).permutation(x[0]) if shuffle else x[0]
    for y in (complete, gappy):
        expected = looped(lambda row: js.smooth(x, row, lam=9.0), y)
        assert error(js.smooth(x, y.T, lam=9.0, axis=0).T, expected) < 1e-13
        spline = js.fit(x, y, lam=9.0)
        assert error(spline.fitted, expected) < 1e-13
        assert error(spline.gcv[:5], looped(lambda row: js.gcv(x, row, lam=9.0), y[:5])) < 1e-13


@pytest.mark.parametrize("shuffle", [slow(False), True])
def test_each_series_with_its_own_x_and_lam(batch, shuffle):
    x, _, y, lam = batch
    if shuffle:
        x = np.where(np.arange(COUNT)[:, None] == 77, x[:, ::-1], x)

    def one(x, y, lam):
        return js.smooth(x, y, lam=lam)

    expected = looped(one, x, y, lam)
    assert error(one(x, y, lam), expected) < 1e-13
    assert error(jax.vmap(one)(x, y, lam), expected) < 1e-13


@pytest.mark.slow
def test_each_series_gets_its_own_gcv_choice(batch):
    x, y = batch[0][0], batch[1]
    assert error(js.smooth(x, y)[::20], looped(lambda row: js.smooth(x, row), y[::20])) < 1e-9


@pytest.mark.slow
def test_tiled_gradients_equal_looped_ones(batch):
    x, y = batch[0][0], batch[1]
    gradient = jax.grad(lambda y, lam: jnp.sum(js.smooth(x, y, lam=lam) ** 2), (0, 1))
    in_y, in_lam = gradient(y, 9.0)
    each = jax.jit(gradient)
    assert error(in_y, looped(lambda row: each(row, 9.0)[0], y)) < 1e-12
    assert in_lam == pytest.approx(looped(lambda row: each(row, 9.0)[1], y).sum(), rel=1e-12)


@pytest.mark.slow
def test_a_spline_from_vmap_evaluates_as_a_batch():
    x, y = wiggle(30)
    lams = np.array([1e-4, 1e-2])
    splines = jax.vmap(lambda lam: js.fit(x, np.stack([y, -y], 1), lam=lam, axis=0))(lams)
    assert splines(x).shape == splines.fitted.shape == (2, 30, 2)
    assert error(splines(x)[1, :, 1], js.smooth(x, -y, lam=1e-2)) < 1e-13


@pytest.mark.slow
def test_short_series_get_a_status_and_harm_no_other():
    x, y = wiggle(64)
    rows = np.stack([np.where(np.arange(64) < k, y, np.nan) for k in (0, 1, 2, 3, 50)])
    with pytest.warns(RuntimeWarning, match="2 of 5 series have too few points") as caught:
        spline = js.fit(x, rows)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    few, bound, ok = js.Status.TOO_FEW_POINTS, js.Status.AT_BOUND, js.Status.OK
    assert spline.status.tolist() == [few, few, bound, bound, ok]
    assert np.isnan(spline.fitted[:2]).all() and np.isnan(spline(x)[:2]).all()
    assert error(spline.fitted[4, :50], js.smooth(x[:50], y[:50])) < 1e-9


@pytest.mark.slow
def test_bad_traced_values_harm_no_other_series_or_gradient():
    x, y = wiggle(30)
    xs, ys, ws, lams = np.tile(x, (7, 1)), np.tile(y, (7, 1)), np.ones((7, 30)), np.full(7, 1e-3)
    xs[1, 4], ys[2, 4], ws[3, 4], lams[4], ws[5, 4], ys[6, 1:] = (
        np.inf,
        -np.inf,
        -1,
        -1,
        np.nan,
        np.nan,
    )

    def loss(scale, t, xs, ys, ws, lams):
        spline = js.fit(xs, ys, weights=ws, lam=scale * lams)
        return jnp.nansum(spline.fitted**2) + jnp.nansum(spline(t) ** 2), spline.status

    gradient = jax.jit(jax.grad(loss, (0, 1, 3), has_aux=True))
    together, status = gradient(1.0, 0.3, xs, ys, ws, lams)
    clean, _ = gradient(1.0, 0.3, *(np.repeat(a[:1], 7, axis=0) for a in (xs, ys, ws, lams)))
    assert status.tolist() == [0, *[js.Status.INVALID_INPUT] * 5, js.Status.TOO_FEW_POINTS]
    np.testing.assert_allclose(np.multiply(together[:2], 7), clean[:2], rtol=1e-12)
    np.testing.assert_array_equal(together[2], clean[2] * (np.arange(7) == 0)[:, None])


def test_an_empty_batch_gives_an_empty_result():
    assert js.smooth(np.arange(30.0), np.empty((0, 30)), lam=1.0).shape == (0, 30)


@pytest.mark.slow
def test_every_leaf_of_a_spline_has_the_batch_axes():
    x, y = wiggle(30)
    spline = js.fit(x, np.stack([y, -y, y**2], axis=1), weights=1 + x, lam=1e-3, axis=0)
    assert all(leaf.shape[0] == 3 for leaf in jax.tree.leaves(spline))
    assert error(jax.vmap(lambda one: one(0.3))(spline), spline(0.3)) < 1e-14
    for part in (spline[2:], spline[[False, False, True]], jax.tree.map(lambda a: a[2:3], spline)):
        assert error(part(x), spline(x)[:, 2:]) < 1e-14
    assert error(spline[-1].fitted, spline.fitted[:, 2]) == 0
    assert [float(one.gcv) for one in spline] == spline.gcv.tolist()
    with pytest.raises(IndexError):
        spline[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "count"), [(3, 32), (5, 1)])
def test_slopes_have_gradients_in_a_tile_and_by_two_sweeps(batch, degree, count):
    """The transpose of a linear map, applied to v, gives v . (the map) on any y."""
    x, y = np.float32(batch[0][0]), np.float32(batch[1][:count])

    def paired(y):
        return jnp.vdot(
            np.float32(batch[1][-count:]), js.smooth(x, y, lam=9.0, nu=1, degree=degree)
        )

    value, gradient = jax.jit(jax.value_and_grad(paired))(y)
    assert np.vdot(gradient, y) == pytest.approx(float(value), rel=1e-4)
