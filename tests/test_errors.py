"""Bad arguments get an `InputError` that names the cause."""

import math

import pytest

import jaxpeb as peb
from tests.helpers import TRUTH, load, read

MODEL, DESIGN, PLANES = "power-law+gamma", peb.Design(20, 10.0), load("papers/aircon")
BAD = [0, -1, math.nan, math.inf, "2", None, True]


@pytest.mark.parametrize("value", BAD)
@pytest.mark.parametrize("name", ["lambda", "beta", "systems", "end", "failures", "replicates"])
def test_zero_negative_and_non_finite_values(name, value):
    with pytest.raises(peb.InputError, match=name):
        if name in TRUTH:
            peb.simulate(MODEL, TRUTH | {name: value}, DESIGN)
        elif name == "replicates":
            peb.simulate(MODEL, TRUTH, DESIGN, replicates=value)
        else:
            peb.Design(**{"systems": 3, "end": 1 if name == "systems" else None, name: value})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: peb.simulate(MODEL, TRUTH | {"delta": -0.1}, DESIGN), "delta must be 0 or more"),
        (lambda: peb.simulate(MODEL, {"lambda": 1}, DESIGN), "needs a value for beta, delta"),
        (lambda: peb.simulate(MODEL, TRUTH | {"beta": 400}, DESIGN), "limit"),
        (lambda: peb.simulate(MODEL, TRUTH, DESIGN, seed=-1), "seed"),
        (lambda: peb.simulate(MODEL, TRUTH, DESIGN, replicates=10**9), "Use run_study"),
        (lambda: peb.simulate("conjugate-2", {"m": 1, "a": 1}, DESIGN), "cannot be simulated from"),
        (
            lambda: peb.simulate(
                "log-linear", {"intercept": 0, "slope": -1}, peb.Design(3, failures=2)
            ),
            "never reach",
        ),
        (lambda: peb.Design(3, end=[1, 2]), "2 values for 3 systems"),
        (lambda: peb.Design(3, inspections=[1, 2], failures=2), "inspections"),
        (lambda: peb.Design(3, inspections=[2, 1]), "must rise"),
        (lambda: peb.fit("valves.csv", MODEL), "read_fleet"),
        (lambda: peb.fit(PLANES, MODEL, solver="em"), "log-normal"),
        (
            lambda: peb.fit(load("papers/closing-valves"), "conjugate-2"),
            "failure-truncated.*system 1",
        ),
        (lambda: peb.fit(load("papers/radc-3"), "conjugate-3"), "exact failure times"),
        (
            lambda: peb.fit(read("system,failures,exposure\nA,1,2\nA,2,3"), MODEL),
            "several rows of totals",
        ),
        (
            lambda: peb.fit(
                read("system,failures,exposure,delta\nA,1,2,3"), MODEL, covariates=["delta"]
            ),
            "Rename",
        ),
        (lambda: peb.fit_batch([], MODEL), "at least one"),
        (lambda: peb.sample_posterior(PLANES, "conjugate-2"), "no density"),
        (lambda: peb.mean_cumulative(load("papers/radc-3")), "Totals"),
        (lambda: peb.datasets.load("valves"), "closing-valves"),
        (lambda: peb.plan_test(peb.GammaPrior(1, 1), 10, confidence=90), "between 0 and 1"),
    ],
)
def test_messages(call, message):
    with pytest.raises(peb.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "text",
    [
        "cauchy(0, 1)",
        "gamma(1)",
        "gamma(-1, 2)",
        "normal(0, 0)",
        "normal(0, inf)",
        "uniform(2, 1)",
        "uniform(-2, -1)",
        "gamma(1+1, 2)",
        "__import__('os').getcwd()",
        3,
    ],
)
def test_a_bad_prior_lists_the_valid_ones(text):
    with pytest.raises(
        peb.InputError, match=r"for beta .* gamma\(shape, rate\), normal\(mean, sd\)"
    ):
        peb.sample_posterior(PLANES, MODEL, {"beta": text})
