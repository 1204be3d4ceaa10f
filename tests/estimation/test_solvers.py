"""All solvers reach one maximum, and the pure kernels work under JAX's transformations."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxpeb as peb
from jaxpeb.estimation import problem
from jaxpeb.estimation.newton import Stopping
from tests.helpers import by_numpy, fitted, load, sweep

TOTALS = ["papers/bookkeepers", "hard/two-maxima", "hard/underdispersed"]


@pytest.mark.parametrize(
    ("solver", "model", "names"),
    [
        ("lbfgs", "constant+gamma", [*TOTALS, "papers/radc-1"]),
        pytest.param(
            "lbfgsb", "constant+gamma", [*TOTALS, "papers/radc-1"], marks=pytest.mark.exhaustive
        ),
        pytest.param("em", "constant+lognormal", TOTALS, marks=pytest.mark.exhaustive),
        ("em", "power-law+lognormal", ["papers/aircon"]),
        pytest.param(
            "em", "power-law+lognormal", ["papers/closing-valves"], marks=pytest.mark.exhaustive
        ),
    ],
)
def test_one_maximum(solver, model, names):
    for name in names:
        newton, other = fitted(name, model), peb.fit(load(name), model, solver=solver)
        assert other.status == newton.status
        assert other.loglik == pytest.approx(newton.loglik, abs=1e-7)
        assert other.params == pytest.approx(newton.params, rel=1e-5)
        assert other.se == pytest.approx(newton.se, rel=1e-3, nan_ok=True)


def test_lbfgs_rescues_a_newton_that_runs_out_of_steps(monkeypatch):
    expected = fitted("papers/bookkeepers", "constant+gamma").params
    original = problem.Problem.maximise

    def one_step(self, fleets, start, held=None, penalty=None, stopping=None):
        return original(self, fleets, start, held, penalty, Stopping(1))

    monkeypatch.setattr(problem.Problem, "maximise", one_step)
    assert peb.fit(load("papers/bookkeepers"), "constant+gamma").params == pytest.approx(
        expected, rel=1e-6
    )
    monkeypatch.setattr(problem.Problem, "proposed", lambda self, solver, fleets, start: start)
    with pytest.raises(peb.NoEstimateError, match="did not converge"):
        peb.fit(load("papers/bookkeepers"), "constant+gamma")


def test_kernels_under_vmap_grad_and_strict_dtypes():
    model = "constant+gamma"
    packed = [peb.kernels.pack(load(name), model) for name in TOTALS]
    fits = [fitted(name, model) for name in TOTALS]
    with jax.enable_x64(True):
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *packed)
        found = jax.jit(jax.vmap(lambda arrays: peb.kernels.fit(model, arrays)))(stacked)
        np.testing.assert_allclose(found.params, [list(f.params.values()) for f in fits], rtol=1e-8)
        assert found.status.tolist() == [0, 0, peb.kernels.Status.BOUNDARY]

        def loglik(params):
            return peb.kernels.loglik(model, params, packed[0])

        with jax.numpy_dtype_promotion("strict"):
            value, gradient = jax.jit(jax.value_and_grad(loglik))(found.params[0])
        assert float(value) == pytest.approx(fits[0].loglik, abs=1e-9)
        np.testing.assert_allclose(gradient * found.params[0], 0, atol=1e-7)
        np.testing.assert_allclose(
            np.linalg.inv(-jax.jit(jax.hessian(loglik))(found.params[0])), fits[0].cov, rtol=1e-4
        )
    with pytest.raises(peb.InputError, match="enable_x64"):
        peb.kernels.loglik(model, [1, 1], packed[0])


def test_a_fit_is_differentiated_in_fixed_values_and_in_the_data():
    planes = load("papers/aircon")
    packed, n, log_end = peb.kernels.pack(planes, "power-law"), 213, np.log(planes.end)

    def level(beta):
        return peb.kernels.fit("power-law", packed, fixed={"beta": beta}).params[0]

    # With beta fixed, lambda = n / sum(end^beta).
    sums = [(np.exp(1.2 * log_end) * log_end**k).sum() for k in range(3)]
    exact = (
        -n * sums[1] / sums[0] ** 2,
        n * (2 * sums[1] ** 2 / sums[0] ** 3 - sums[2] / sums[0] ** 2),
    )
    slopes = by_numpy(lambda beta: jax.jvp(jax.grad(level), (beta,), (1.0,)))(1.2)
    np.testing.assert_allclose(slopes, exact, rtol=1e-7)


@pytest.mark.parametrize("name", sweep(["hard/two-maxima", "hard/underdispersed"], quick=1))
def test_the_gradient_of_a_search_equals_finite_differences(name):
    model = "constant+gamma"
    packed = peb.kernels.pack(load(name), model)

    def outputs(stretch):
        arrays = packed.arrays
        stop = arrays.windows.stop * (1 + stretch * (np.arange(32) == 0)[:, None])
        moved = arrays._replace(windows=arrays.windows._replace(stop=stop))
        found = peb.kernels.fit(model, dataclasses.replace(packed, arrays=moved))
        return found.params.sum() + found.loglik + found.cov[0, 0]

    both = by_numpy(jax.value_and_grad(outputs))
    assert both(0.0)[1] == pytest.approx((both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rel=1e-5)
