"""Special functions against mpmath, with the derivatives that Newton's method uses."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special

import jaxpeb as peb
from jaxpeb.estimation.newton import Stopping, maximise
from jaxpeb.estimation.solvers import Lbfgs, LbfgsB
from jaxpeb.estimation.status import Status
from jaxpeb.numerics.calculus.autodiff import second_order
from jaxpeb.numerics.calculus.jets import forward_jet
from jaxpeb.numerics.calculus.linalg import positive_inverse
from jaxpeb.numerics.calculus.roots import first_whole, rising_root
from jaxpeb.numerics.functions import elementary


@pytest.fixture(autouse=True)
def _precise():
    with jax.enable_x64(True), mp.workdps(50):
        yield


def test_logarithms_are_exact_to_rounding():
    x = np.append(
        10 ** np.random.default_rng(0).uniform(-300, 300, 5000), 1 + np.linspace(-0.5, 1, 999)
    )
    np.testing.assert_allclose(elementary.log(x), np.log(x), rtol=1e-15)
    np.testing.assert_allclose(elementary.log1p(x), np.log1p(x), rtol=1e-15)
    special_values = elementary.log(np.array([0, -1, np.inf, np.nan]))
    np.testing.assert_array_equal(special_values, [-np.inf, np.nan, np.inf, np.nan])


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (elementary.log1p_ratio, lambda x: mp.hyp2f1(1, 1, 2, -x)),
        (elementary.expm1_ratio, lambda x: mp.hyp1f1(1, 2, x)),
    ],
)
def test_ratios_and_their_derivatives_pass_through_zero(ours, exact):
    x = np.array([0, 1e-12, 1e-5, -0.0078, 0.0078, 0.0079, -0.3, 0.5, 40])
    for order in range(3):
        np.testing.assert_allclose(
            jax.vmap(ours)(x), [float(mp.diff(exact, v, order)) for v in x], rtol=1e-9
        )
        ours = jax.grad(ours)


def gamma_marginal(n, w, d):
    return (
        mp.loggamma(n + 1 / d) - mp.loggamma(1 / d) + n * mp.log(d) - (n + 1 / d) * mp.log1p(d * w)
    )


def inverse_gaussian_marginal(n, w, d):
    r = mp.sqrt(1 + 2 * d * w)
    return (
        mp.log(mp.sqrt(2 * r / d / mp.pi) * mp.besselk(n - mp.mpf(0.5), r / d))
        + 1 / d
        - n * mp.log(r)
    )


def lognormal_marginal(n, w, d):
    s = mp.log1p(d)
    pull = mp.mpf(float(special.wrightomega(float(s * (n - 0.5) + mp.log(s * w)))))
    mode, width = mp.log(pull / (s * w)), mp.sqrt(s / (1 + pull))

    def log_f(x):
        return n * x - w * mp.exp(x) - (x + s / 2) ** 2 / (2 * s)

    cuts = [mode + width * k for k in (-60, -20, -8, -3, 0, 1.5, 3, 6, 12)]
    area = mp.quad(lambda x: mp.exp(log_f(x) - log_f(mode)), cuts, method="gauss-legendre")
    return log_f(mode) + mp.log(area / mp.sqrt(2 * mp.pi * s))


def jet(frailty, points):
    n, w, d = np.array(points, float).T
    return np.array(
        jax.jit(lambda w, d: forward_jet(lambda *at: frailty.log_marginal(n, *at), w, d))(w, d)
    ).T


def differences(function, n, w, d):
    """The jet by central differences, which 50 digits make exact enough."""
    w, d = mp.mpf(w), mp.mpf(d)
    h, k = w * mp.mpf("1e-7"), d * mp.mpf("1e-7")
    f = {
        (i, j): function(n, w + i * h, d + j * k)
        for i, j in [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
    }
    ww, dd = f[1, 0] + f[-1, 0] - 2 * f[0, 0], f[0, 1] + f[0, -1] - 2 * f[0, 0]
    cross = (f[1, 1] + f[-1, -1] - 2 * f[0, 0] - ww - dd) / (2 * h * k)
    return [
        float(x)
        for x in (
            f[0, 0],
            (f[1, 0] - f[-1, 0]) / 2 / h,
            (f[0, 1] - f[0, -1]) / 2 / k,
            ww / h**2,
            cross,
            dd / k**2,
        )
    ]


@pytest.mark.parametrize(
    ("frailty", "exact", "deltas", "rtol"),
    [
        (peb.GammaFrailty(), gamma_marginal, (1e-7, 1e-3, 0.2, 170), 1e-8),
        (peb.InverseGaussianFrailty(), inverse_gaussian_marginal, (1e-3, 0.2, 170), 1e-6),
        (peb.LognormalFrailty(), lognormal_marginal, (0.014, 0.017, 3), 1e-4),
    ],
)
def test_frailties_have_the_right_value_gradient_and_hessian(frailty, exact, deltas, rtol):
    pairs = [(0, 0.3), (5, 2.0), (14, 20.0)] + [(1, 7.0), (7, 7.5), (13, 9.0), (90, 70.0)] * (
        rtol < 1e-4
    )
    points = [(n, w, d) for n, w in pairs for d in deltas]
    np.testing.assert_allclose(
        jet(frailty, points), [differences(exact, *p) for p in points], rtol=rtol
    )


@pytest.mark.parametrize(
    "frailty", [peb.GammaFrailty(), peb.InverseGaussianFrailty(), peb.LognormalFrailty()]
)
def test_frailties_at_delta_zero(frailty):
    n, w = np.array([[0, 3, 20, 2e6], [1.5, 1.5, 31, 1.99e6]])
    at_zero, beside = (jet(frailty, np.c_[n, w, n * 0 + d]) for d in (0, 1e-16))
    expected = [-w, -np.ones(4), ((n - w) ** 2 - n) / 2, np.zeros(4), w - n]
    np.testing.assert_allclose(at_zero.T[:5], expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(at_zero[:, 5], beside[:, 5], rtol=1e-6)
    if isinstance(frailty, peb.GammaFrailty):
        bend = n * w**2 - 2 * w**3 / 3 - (n - 1) * n * (2 * n - 1) / 6
        np.testing.assert_allclose(at_zero[:, 5], bend, rtol=1e-9)


def test_lognormal_is_within_1e_7_up_to_sigma_3():
    cases = [
        (0, 1e-3),
        (0, 0.4),
        (0, 300),
        (1, 0.02),
        (3, 3),
        (40, 5),
        (1000, 1100),
        (1e5, 1),
        (1e5, 1e5),
    ]
    points = [(n, w, np.expm1(sigma**2)) for n, w in cases for sigma in (0.01, 0.13, 0.7, 2, 3)]
    with mp.workdps(20):
        exact = [float(lognormal_marginal(n, mp.mpf(w), mp.mpf(d))) for n, w, d in points]
    ours = jax.jit(peb.LognormalFrailty().log_marginal)(*np.array(points).T)
    np.testing.assert_allclose(ours, exact, rtol=0, atol=1e-7)


@pytest.mark.parametrize("size", [1, 3, 9])
def test_inverse_is_exact_when_definite_and_definite_always(size):
    roots = np.random.default_rng(size).normal(size=(20, size, size + 2))
    matrices = roots @ roots.transpose(0, 2, 1)
    matrices[10:, -1, -1] *= -1
    inverse, definite = positive_inverse(jnp.asarray(matrices.transpose(1, 2, 0)))
    inverse = np.moveaxis(inverse, -1, 0)
    np.testing.assert_array_equal(definite, np.arange(20) < 10)
    np.testing.assert_allclose(inverse[:10], np.linalg.inv(matrices[:10]), rtol=1e-9)
    assert (np.linalg.eigvalsh(inverse) > 0).all()


def test_newton_leaves_an_indefinite_start_and_stops_on_either_bound():
    target = jnp.array([2.0, -1.0, 9.0, 1e-9])

    def height(p):
        return -((p[0] - target) ** 2) - (p[1] ** 2 - 1) ** 2

    found = maximise(
        lambda at: second_order(height, tuple(at)),
        jnp.array([[3.0] * 4, [0.1] * 4]),
        bounds=np.array([[0, -np.inf], [4, np.inf]])[..., None],
        held=jnp.array(False),
        max_travel=np.full((2, 1), 100.0),
        noise=jnp.array(0.0),
        stopping=Stopping(50, tolerance=1e-12),
        wanted=jnp.ones(4, bool),
    )
    np.testing.assert_allclose(found.theta, [[2, 0, 4, 0], [1] * 4], atol=1e-10)
    assert found.theta[0, 1:].tolist() == [0, 4, 0]
    assert found.status.tolist() == [Status.CONVERGED, *[Status.BOUNDARY] * 3]


@pytest.mark.parametrize("solver", [Lbfgs(), LbfgsB()])
def test_quasi_newton_solvers_keep_to_bounds_on_either_side(solver):
    lower, upper = np.array([0, -np.inf, -1, -1, -np.inf]), np.array([np.inf, 2, 1, 1, np.inf])
    target = np.array([-1, 3, 5, 0.3, 7])
    found = solver.minimise(lambda x: jnp.sum((x - target) ** 2), jnp.full(5, 0.5), lower, upper)
    np.testing.assert_allclose(found, [0, 2, 1, 0.3, 7], atol=1e-6)


def test_a_large_inverse_is_swept_by_panels():
    root = np.random.default_rng(0).normal(size=(2, 100, 150))
    matrices = root @ root.swapaxes(1, 2)
    matrices[1, 70, 70] = -5
    inverse, definite = jax.jit(positive_inverse)(jnp.moveaxis(matrices, 0, -1))
    np.testing.assert_allclose(inverse[..., 0], np.linalg.inv(matrices[0]), atol=1e-12)
    assert definite.tolist() == [True, False]


def test_root_finders():
    roots = np.array([-30, 0.5, 200, 1e4])
    found = rising_root(
        lambda x, i: np.arctan(x - roots[i]), np.zeros(4), np.ones(4), limits=(-100, 500)
    )
    np.testing.assert_allclose(found, [-30, 0.5, 200, 500], atol=1e-7)
    np.testing.assert_array_equal(
        first_whole(lambda k, i: k >= roots[i], np.full(4, 7.0)), [0, 1, 200, 1e4]
    )
