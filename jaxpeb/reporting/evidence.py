"""The tests behind a fit's findings."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Literal, get_args

from jaxpeb.errors import JaxpebError
from jaxpeb.inference.hypotheses.checks import Checks
from jaxpeb.inference.hypotheses.likelihood_ratio import Hypothesis, TrendMethod, trend
from jaxpeb.inference.hypotheses.repair import RepairNull
from jaxpeb.results.fit import Fit, fit, fitted_of

Purpose = Literal["tests", "report", "verdicts"]

# The most systems that get a bootstrap. With hundreds, the reference distribution is as good.
_BOOTSTRAP_UP_TO = {"tests": 2000, "report": 300, "verdicts": 300}
_FIT_TEST_UP_TO = 20_000  # failures, for the time that it takes
_NEAR_A_CUT = (1e-3, 0.3)  # Beyond these p-values, the bootstrap changes no verdict.


def run_tests(result: Fit, purpose: Purpose = "tests") -> dict[str, Hypothesis]:
    """Every test that applies to this fit, by name. Only "tests" gets every bootstrap."""
    model, result = fitted_of(result).model, with_common_shape(result)
    keep = fitted_of(result).keep
    fleet, small = result.fleet, len(result.fleet) <= _BOOTSTRAP_UP_TO[purpose]

    def heterogeneity() -> Hypothesis:
        rough = result.test_heterogeneity(0)
        needed = purpose == "tests" or _NEAR_A_CUT[0] < rough.p_value < _NEAR_A_CUT[1]
        if small and needed:
            return keep("heterogeneity", result.test_heterogeneity)
        return rough

    tests: dict[str, Callable[[], Hypothesis]] = {
        f"trend: {m}": partial(trend, fitted_of(result), m) for m in get_args(TrendMethod)
    }
    # A total's exposure need not be an age, and the tests of trend assume minimal repair.
    if (fleet.layout == "counts" and model.offers.trend is None) or model.offers.repair:
        tests.clear()
    if fitted_of(result).parameters.named("repair") and purpose != "verdicts":
        tests |= {f"{x} repair": partial(result.test_repair, x, 0) for x in get_args(RepairNull)}
    if len(fleet) > 1:
        tests["heterogeneity"] = heterogeneity
    if (
        small
        and purpose != "verdicts"
        and (fleet.times is None or len(fleet.times) <= _FIT_TEST_UP_TO)
    ):
        tests["fit"] = result.test_fit
    done = {}
    for name, test in tests.items():
        with contextlib.suppress(JaxpebError):  # The page says which tests these data do not allow.
            done[name] = test() if test is heterogeneity else keep(name, test)
    return done


def with_common_shape(result: Fit) -> Fit:
    """`result`, or for Chen's models the fit that stands in for it in tests and rankings."""
    fitted = fitted_of(result)
    stand_in = fitted.model.offers.stand_in
    if stand_in is None:
        return result
    return fitted.keep("stand-in", lambda: fit(result.fleet, stand_in))


def run_checks_for(result: Fit) -> Checks:
    """The checks of its assumptions, where it has any. Chen's models have none."""
    with contextlib.suppress(JaxpebError):
        return result.check()
    return Checks()
