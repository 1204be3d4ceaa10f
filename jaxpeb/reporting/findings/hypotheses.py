"""Which tests and checks are run on a fit, and with how much bootstrapping."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Literal, get_args

from jaxpeb.data.seasons import SEASON
from jaxpeb.errors import JaxpebError
from jaxpeb.inference.hypotheses.checks import Checks, remedy_for
from jaxpeb.inference.hypotheses.factors import factor_test
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.inference.hypotheses.repair import RepairNull
from jaxpeb.inference.hypotheses.trends import TrendMethod, trend
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.results.fit import Fit, fit, fit_specification, fitted_of

#: Who asks: `jaxpeb fit --tests`, the report, or the findings that `jaxpeb fit` opens with.
Purpose = Literal["tests", "report", "verdicts"]
#: By name, the tests that are yet to run.
_Planned = dict[str, Callable[[], Hypothesis]]

# The most systems that get a bootstrap. These are round choices, which trade waiting for an exact
# size: with hundreds of systems, the reference distribution is as good.
_BOOTSTRAP_UP_TO = {"tests": 2000, "report": 300, "verdicts": 300}
# The most failures for the test of fit, whose bootstrap draws every one. A round choice too.
_FIT_TEST_UP_TO = 20_000
# Beyond these asymptotic p-values, the bootstrap changes no verdict at the usual cuts.
_NEAR_A_CUT = (1e-3, 0.3)


def run_tests(result: Fit, purpose: Purpose = "tests") -> dict[str, Hypothesis]:
    """Every test that applies to this fit, by name. Only "tests" gets every bootstrap."""
    model = fitted_of(result).model
    result = with_common_shape(result)
    planned = _trend_tests(result, model)
    if purpose != "verdicts":
        planned |= _repair_tests(result)
    if len(result.fleet) > 1:
        planned["heterogeneity"] = partial(_heterogeneity, result, purpose)
    if fitted_of(result).spec.coding.sites:
        planned["sites"] = partial(_sites, result, purpose)
    if fitted_of(result).spec.coding.seasons:
        planned["seasons"] = partial(factor_test, fitted_of(result), SEASON)
    if purpose != "verdicts" and _affords_test_of_fit(result, purpose):
        planned["fit"] = _once(result, "fit", result.test_fit)

    done = {}
    for name, test in planned.items():
        with contextlib.suppress(JaxpebError):  # The page says which tests these data do not allow.
            done[name] = test()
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


def better_fit(result: Fit) -> Fit | None:
    """The fit of the remedy for its first cause; None if there is none, or it has no estimate."""
    fitted = fitted_of(result)

    def fit_remedy() -> Fit | None:
        with contextlib.suppress(JaxpebError):
            if remedy := remedy_for(fitted):
                return fit_specification(result.fleet, remedy)
        return None

    return fitted.keep("better fit", fit_remedy)


def _once(result: Fit, name: str, test: Callable[[], Hypothesis]) -> Callable[[], Hypothesis]:
    """`test`, whose outcome the fit keeps for the next purpose."""
    return partial(fitted_of(result).keep, name, test)


def _trend_tests(result: Fit, model: FleetModel) -> _Planned:
    """`model` is the user's own, even where `result` stands in for it."""
    if model.offers.repair:  # The tests of trend assume minimal repair.
        return {}
    if result.fleet.layout == "counts" and model.offers.trend is None:
        return {}  # A total's exposure need not be an age.
    planned = {}
    for method in get_args(TrendMethod):
        name = f"trend: {method}"
        planned[name] = _once(result, name, partial(trend, fitted_of(result), method))
    return planned


def _repair_tests(result: Fit) -> _Planned:
    if not fitted_of(result).parameters.named("repair"):
        return {}
    planned = {}
    for null in get_args(RepairNull):
        name = f"{null} repair"
        planned[name] = _once(result, name, partial(result.test_repair, null, 0))
    return planned


def _heterogeneity(result: Fit, purpose: Purpose) -> Hypothesis:
    asymptotic = result.test_heterogeneity(replicates=0)
    low, high = _NEAR_A_CUT
    needed = purpose == "tests" or low < asymptotic.p_value < high
    if needed and _affords_bootstrap(result, purpose):
        return fitted_of(result).keep("heterogeneity", result.test_heterogeneity)
    return asymptotic


def _sites(result: Fit, purpose: Purpose) -> Hypothesis:
    replicates = {} if _affords_bootstrap(result, purpose) else {"replicates": 0}
    return fitted_of(result).keep(("sites", *replicates), partial(result.test_sites, **replicates))


def _affords_bootstrap(result: Fit, purpose: Purpose) -> bool:
    if fitted_of(result).spec.coding.sites and purpose != "tests":
        return False  # Each refit costs as much as twenty without sites.
    return len(result.fleet) <= _BOOTSTRAP_UP_TO[purpose]


def _affords_test_of_fit(result: Fit, purpose: Purpose) -> bool:
    times = result.fleet.times
    return _affords_bootstrap(result, purpose) and (times is None or len(times) <= _FIT_TEST_UP_TO)
