"""The table of counts and the loop over gaps equal the general path."""

import jax
import mpmath
import numpy as np
import pytest

import jaxpeb as peb
from jaxpeb.data.covariates import Covariates
from jaxpeb.estimation import problem
from jaxpeb.models.proportional import gap_sums
from jaxpeb.models.registry import resolve
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.calculus.autodiff import second_order
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.functions import rising_table
from jaxpeb.simulation.fleets import source_of
from tests.helpers import counted, sweep


def test_the_table_gives_the_rising_factorial_and_two_derivatives():
    generator = np.random.default_rng(0)
    most = np.exp(generator.uniform(0, np.log(2048), 300)).round()
    n = np.vstack([most, np.floor(most * generator.random((9, 300)))])
    guess = np.exp(generator.uniform(np.log(1e-5), np.log(100), 300))
    d = guess * np.exp(generator.uniform(-1.3, 1.9, 300))
    d[guess * most < 1] *= generator.integers(2, size=300)[guess * most < 1]

    def expansion(_, table, n, guess, d):
        rising = rising_table.summed_rising(table, n, guess)
        return second_order(lambda at: rising(at[0]), (d,))

    found = Kernel(expansion)(None, rising_table.table(), n, guess, d)
    i = np.arange(2048)[:, None]
    systems = (i[:, None] < n).sum(axis=1)  # those that have each factor 1 + i d
    terms = [np.log1p(i * d), i / (1 + i * d), -((i / (1 + i * d)) ** 2)]
    for ours, term, tolerance in zip(found, terms, (1e-11, 1e-10, 1e-7), strict=True):
        exact = (systems * term).sum(axis=0)
        np.testing.assert_allclose(np.ravel(ours), exact, rtol=tolerance, atol=1e-9)
    by_mpmath = sum(
        mpmath.log(mpmath.rf(1 / d.max(), k) * d.max() ** mpmath.mpf(k)) for k in n[:, d.argmax()]
    )
    assert found.value[d.argmax()] == pytest.approx(float(by_mpmath), rel=1e-11)


def test_fits_by_the_table_equal_those_by_passes_and_huge_counts_fall_back(monkeypatch):
    generator = np.random.default_rng(0)
    mean = np.exp(generator.uniform(np.log(0.05), np.log(3000), (4000, 1)))
    delta = np.exp(generator.uniform(np.log(1e-4), np.log(30), (4000, 1)))
    counts = generator.poisson(mean * generator.gamma(1 / delta, delta, (4000, 20)))
    fleets = peb.Fleets.from_counts(counts, 1.0)
    with engines.using("numpy"):
        expected = peb.fit_batch(fleets, "constant+gamma")
    calls = counted(monkeypatch, problem, "solve_separable")
    with engines.using("xla"):
        found = peb.fit_batch(fleets, "constant+gamma")
        tables = [table is not None for *_, table in calls]
        calls.clear()
        peb.fit_batch(
            peb.Fleets.from_counts(counts[(counts.max(axis=1) <= 2048) & (delta[:, 0] < 1)], 1.0),
            "constant+gamma",
        )
    assert tables == [True, False]
    assert len(calls) == 1
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_allclose(found.loglik, expected.loglik, rtol=1e-9)
    for name in ("lambda", "delta"):
        np.testing.assert_allclose(found.params[name], expected.params[name], 1e-8, 1e-11)
        np.testing.assert_allclose(found.se[name], expected.se[name], rtol=1e-6)


LOAD = {"load": peb.Normal(0, 1)}


@pytest.mark.parametrize(
    ("model", "design"),
    sweep(
        [
            ("power-law+gamma+kijima-2", peb.Design(5, 8.0, covariates=LOAD)),
            ("log-linear+kijima-1", peb.Design(5, 8.0, maintenance=[2.0, 5.0])),
            ("power-law+lognormal+renewal", peb.Design(5, failures=30)),
        ],
        quick=1,
    ),
)
def test_the_loop_over_gaps_equals_whole_arrays(model, design):
    terms = tuple(design.covariates or ())
    truth = {"lambda": 2, "beta": 1.5, "delta": 0.4, **dict.fromkeys(terms, 0.3)}
    with engines.using("numpy"):
        fleets = source_of(peb.simulate("power-law+gamma", truth, design, replicates=32))
        spec = Specification(resolve(model).suited_to((), fleets.maintained), Covariates(terms))
        arrays = fleets.blocks(spec).arrays[0]
    shape = (len(spec.parameters), arrays.failures.shape[-1])
    theta = np.random.default_rng(0).uniform(0.1, 0.9, shape)

    def expansion(model, arrays, theta, held):
        return model.likelihood(arrays, held=held).expand(theta), model.screen(arrays, tuple(theta))

    kernel = Kernel(expansion)
    assert gap_sums.applies(spec.model.core, arrays)
    with engines.using("numpy"):
        expected = kernel(spec.model, arrays, theta, None)
    with engines.using("xla"):
        found = kernel(spec.model, arrays, theta, spec.parameters.mask())
        q_held = spec.parameters.mask(*spec.parameters.named("repair"))
        with_q_held, _ = kernel(spec.model, arrays, theta, q_held)
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, 1e-9, 1e-9), found, expected)
    free = np.ix_(~q_held[:, 0], ~q_held[:, 0])
    np.testing.assert_allclose(with_q_held.hessian[free], expected[0].hessian[free], 1e-9, 1e-9)
    np.testing.assert_allclose(with_q_held.value, expected[0].value, 1e-12)
