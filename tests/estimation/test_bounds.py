"""Derivatives through `kernels.fit`, at each parameter's bounds, against one-sided differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpeb as peb
from jaxpeb.numerics.execution.interpreter.translation import translate

exhaustive = pytest.mark.exhaustive


class Linear(peb.Baseline):
    name = "linear"
    parameters = positive = ("base", "growth")

    def log_rate(self, params, t):
        return jnp.log(params[0] + params[1] * t)

    def cumulative(self, params, t):
        return params[0] * t + params[1] * t**2 / 2


def worn(maintained=False):
    truth = {"lambda": 0.5, "beta": 2.5, "q": 0.5} | ({"q_pm": 0.3} if maintained else {})
    design = peb.Design(6, 6.0, **({"maintenance": [2.0, 4.0]} if maintained else {}))
    return peb.simulate("power-law+kijima-1", truth, design)[0]


def aircon():
    return peb.datasets.load("aircon")


def without_compiling(function):
    """The very program that `jax.jit` would get, run by NumPy."""
    with jax.enable_x64(True):
        program = translate(jax.make_jaxpr(function)(0.0)).function(lambda _: None)

    def run(x):
        with np.errstate(all="ignore"):
            return np.array(program(np.float64(x)))

    return run


def assert_slopes_are_differences(function, at, step):
    both = without_compiling(lambda x: (function(x), jax.jacrev(function)(x)))
    (here, slopes), (near, _), (far, _) = (both(at + k * step) for k in range(3))
    differences = (4 * near - 3 * here - far) / (2 * step)
    np.testing.assert_allclose(slopes, differences, rtol=1e-3, atol=1e-4)


def test_the_score_at_delta_0_is_that_of_the_score_test():
    planes, model = aircon(), "constant+gamma"
    packed = peb.kernels.pack(planes, model)
    expected = planes.exposure * planes.failures.sum() / planes.exposure.sum()
    score = ((planes.failures - expected) ** 2 - planes.failures).sum() / 2

    def height(delta):
        return peb.kernels.fit(model, packed, fixed={"delta": delta}).loglik

    with jax.enable_x64(True):
        assert float(jax.jit(jax.grad(height))(0.0)) == pytest.approx(score, rel=1e-9)
    assert score == pytest.approx(90.63, abs=0.005)


def case(data, model, name, bound, *marks, **others):
    label = f"{getattr(model, 'name', model)}-{name}-{bound}"
    return pytest.param(data, model, name, bound, others, marks=marks, id=label)


@pytest.mark.parametrize(
    ("data", "model", "name", "bound", "others"),
    [
        case(aircon, "power-law+gamma", "delta", 0),
        case(aircon, "constant+lognormal", "delta", 0, exhaustive),
        case(aircon, "constant+inverse-gaussian", "delta", 0, exhaustive),
        case(aircon, "log-linear+gamma", "delta", 0, exhaustive),
        case(worn, "power-law+kijima-1", "q", 0, exhaustive, beta=3.0),
        case(worn, "power-law+kijima-1", "q", 0, beta=1.0),
        case(worn, "power-law+kijima-2", "q", 1, exhaustive),
        case(worn, "log-linear+kijima-2", "q", 0, exhaustive),
        case(worn, "log-linear+kijima-1", "q", 1, exhaustive),
        case(worn, "power-law+gamma+kijima-1", "delta", 0, exhaustive),
        case(worn, peb.Model(Linear(), repair=peb.KijimaI()), "q", 0, exhaustive, base=0.5),
        case(lambda: worn(True), "log-linear+kijima-1", "q_pm", 0, exhaustive, q=0.5),
        case(lambda: worn(True), "power-law+kijima-2", "q_pm", 1, exhaustive, q=0.5),
    ],
)
def test_a_fit_is_differentiated_in_a_value_fixed_on_its_bound(data, model, name, bound, others):
    packed = peb.kernels.pack(data(), model)

    def outputs(value):
        found = peb.kernels.fit(model, packed, fixed={name: value, **others})
        return jnp.append(found.params, found.loglik)

    # Near q = 0 the likelihood bends so sharply that differences need a shorter step.
    step = 1e-6 if (name, bound) == ("q", 0) else 1e-5
    assert_slopes_are_differences(outputs, bound, -step if bound else step)


def test_a_fit_that_is_estimated_on_a_bound_is_differentiated_in_the_data():
    model = "power-law+kijima-1"
    renewed = peb.simulate(
        model, {"lambda": 1, "beta": 3, "q": 0}, peb.Design(3, 8.0), replicates=8
    )
    fleet = next(x for x in renewed if peb.fit(x, model).params["q"] == 0)
    packed = peb.kernels.pack(fleet, model)

    def outputs(stretch):
        windows = packed.arrays.windows
        longer = windows._replace(stop=windows.stop + stretch * windows.active)
        moved = dataclasses.replace(packed, arrays=packed.arrays._replace(windows=longer))
        found = peb.kernels.fit(model, moved)
        return jnp.append(found.params, found.loglik)

    assert_slopes_are_differences(outputs, 0.0, 1e-6)
