"""The age at which an overhaul, which takes a system back to age 0, costs least.

With M(T) failures expected by the age T, the cost per unit of time is (overhaul + repair M(T)) / T.
It is minimised on grids of ages, since under imperfect repair M is known only by simulation.
"""

from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import last_windows
from jaxpeb.errors import InputError, check_probability
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.parameter_draws import draw_parameters
from jaxpeb.inference.forecasts.seasons import all_year_round
from jaxpeb.inference.forecasts.systems import ONE, PLUG_IN, counted_systems, nodes_of
from jaxpeb.models.interface.posterior import Columns, LifeCycle, LifeCycleFailures, Nodes

# The numbers of this file are round choices. Those of points and draws trade precision for time.

# Ages are searched between these multiples of the oldest system's. Beyond is "never".
_SPAN = (1e-5, 1e5)
_COARSE_POINTS = 160  # 16% apart. They serve each posterior draw, and whatever is simulated.
_FINE_POINTS = 800  # 3% apart. They serve the estimates.
_ZOOMS = 2  # Each makes the grid around the fleet's best age 80 times finer.
_NARROWEST_VALLEY = 0.01  # in log age; a piecewise rate of 0 has no width at all

# Posterior draws for the limits: fewer for more systems, since each system has its own limits.
_DRAWS_TIMES_SYSTEMS = 2**19
_FEWEST_DRAWS = 256
_MOST_DRAWS = 4096
_DRAWS_IF_SIMULATED = 128  # Each then needs its own simulated lives.

# An overhaul must save this share of the cost: more than rounding, or than a simulation's noise.
_LEAST_SAVING = 1e-9
_LEAST_SAVING_IF_SIMULATED = 5e-3

# A simulated life ends once its repairs have cost as much as this many overhauls, since a later
# overhaul can hardly pay. Its failures are kept within the limits below.
_OVERHAULS_IN_A_LIFE = 15
_FEWEST_FAILURES_IN_A_LIFE = 60
_MOST_FAILURES_IN_A_LIFE = 5000


class Costs(NamedTuple):
    """Of one repair, and of one overhaul."""

    repair: float
    overhaul: float

    def rate(self, failures: np.ndarray, ages: np.ndarray | float) -> np.ndarray:
        """The cost per unit of time, with so many failures before an overhaul at these ages."""
        failures = np.where(np.isnan(failures), np.inf, failures)
        return (self.overhaul + self.repair * failures) / ages


class BestOverhaul(NamedTuple):
    """The best ages of a fleet and of its systems. An infinite one means never.

    Attributes:
        age, cost_rate: The fleet's, each as (estimate, lower, upper).
        searched: The greatest age that was tried.
        curve: The fleet's cost at each age, at the fitted parameters and with its limits.
        systems: Each system's best age with its limits, and its cost at that age.
    """

    age: np.ndarray
    cost_rate: np.ndarray
    searched: float
    curve: Columns
    systems: Columns


class _Estimates(NamedTuple):
    """The answer at the fitted parameters.

    Attributes:
        age, cost_rate: The fleet's best age, and its cost there.
        failures: Those expected at the ages `fine`.
        fine, coarse: The grids of ages, for the estimates and for the posterior draws.
    """

    age: np.ndarray
    cost_rate: np.ndarray
    failures: LifeCycleFailures
    fine: np.ndarray
    coarse: np.ndarray


class _Lives:
    """What the systems of one fleet would cost, if each started again at age 0."""

    def __init__(self, fitted: Fitted, costs: Costs) -> None:
        fleet = fitted.records
        self.fitted = fitted
        self.costs = costs
        self.simulated = fitted.model.offers.repair is not None
        at_ends = fitted.spec.coding.matrix(fleet).take(last_windows(fleet))
        self._covariates = all_year_round(at_ends, fitted.spec, fitted.linked)
        failures = _OVERHAULS_IN_A_LIFE * costs.overhaul / costs.repair
        self._most = int(np.clip(failures, _FEWEST_FAILURES_IN_A_LIFE, _MOST_FAILURES_IN_A_LIFE))

    def failures(
        self, nodes: Nodes, ages: np.ndarray, generator: np.random.Generator | None = None
    ) -> LifeCycleFailures:
        """Those expected by each age. With a `generator`, each system's factor is drawn too."""
        fitted = self.fitted
        in_service = counted_systems(fitted.records)
        life = LifeCycle(ages, self._covariates, in_service, self._most, generator)
        return fitted.model.posteriors(fitted.problem.blocks, ONE, nodes).life_cycles(life)

    def fleet_cost(self, failures: LifeCycleFailures, ages: np.ndarray) -> np.ndarray:
        """The (nodes, ages) cost per unit of time of a system without a past."""
        if failures.fleet is None:
            name = self.fitted.model.name
            raise InputError(f"{name} cannot describe a system that starts at age 0.")
        return self.costs.rate(failures.fleet, ages)

    def minimum(self, cost: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best age along the last axis of `cost`, and the cost there."""
        saving = _LEAST_SAVING_IF_SIMULATED if self.simulated else _LEAST_SAVING
        return _grid_minimum(cost, ages, saving)


@np.errstate(over="ignore", invalid="ignore")  # Far beyond the data, failures overflow.
def best_overhaul(fitted: Fitted, costs: Costs, level: float) -> BestOverhaul:
    """Estimates are at the fitted parameters, and limits are quantiles over posterior draws."""
    tails = np.array([1 - check_probability("level", level), 1 + level]) / 2
    lives = _Lives(fitted, costs)
    best = _at_the_estimates(lives)
    (curve,) = lives.fleet_cost(best.failures, best.fine)

    generator = np.random.default_rng(0)
    draws = draw_parameters(fitted, _draw_count(lives), generator)
    drawn = lives.failures(draws, best.coarse, generator)
    drawn_cost = lives.fleet_cost(drawn, best.coarse)
    drawn_ages, _ = lives.minimum(drawn_cost, best.coarse)
    cost_limits = _quantiles(drawn_cost, tails)
    limits_at_best = [_interpolated(best.age, best.coarse, limit) for limit in cost_limits]
    lower, upper = (_interpolated(best.fine, best.coarse, limit) for limit in cost_limits)

    finite = np.isfinite(curve)
    columns = {"age": best.fine, "cost_rate": curve, "lower": lower, "upper": upper}
    return BestOverhaul(
        age=_holding(best.age, *_quantiles(drawn_ages, tails)),
        cost_rate=_holding(best.cost_rate, *limits_at_best),
        searched=float(best.fine[finite][-1]),
        curve={name: column[finite] for name, column in columns.items()},
        systems=_system_columns(lives, best, drawn, tails),
    )


def _at_the_estimates(lives: _Lives) -> _Estimates:
    """Find the fleet's best age. Unless it is simulated, refine it and centre the grids on it."""
    oldest = lives.fitted.records.end.max()
    coarse = oldest * np.geomspace(*_SPAN, _COARSE_POINTS)
    fine = coarse if lives.simulated else oldest * np.geomspace(*_SPAN, _FINE_POINTS)
    estimates = nodes_of(lives.fitted, PLUG_IN)
    failures = lives.failures(estimates, fine)
    (curve,) = lives.fleet_cost(failures, fine)
    age, cost = lives.minimum(curve, fine)
    if lives.simulated or not np.isfinite(age):
        return _Estimates(age, cost, failures, fine, coarse)

    step = fine[1] / fine[0]
    for _ in range(_ZOOMS):
        near = age * np.geomspace(1 / step, step, _COARSE_POINTS)
        (curve,) = lives.fleet_cost(lives.failures(estimates, near), near)
        age = near[curve.argmin()]
        cost = curve.min()
        step = near[1] / near[0]

    # The steeper the wear, the narrower the valley of the cost. The repairs' share of the least
    # cost measures its width: under a power law, that is 1 / beta.
    width = max(1 - lives.costs.overhaul / (cost * age), _NARROWEST_VALLEY)
    fine = _denser_near(age, width, fine)
    coarse = _denser_near(age, width, coarse)
    return _Estimates(age, cost, lives.failures(estimates, fine), fine, coarse)


def _system_columns(
    lives: _Lives, best: _Estimates, drawn: LifeCycleFailures, tails: np.ndarray
) -> Columns:
    """Each system's best age and cost at the estimates, and that age's limits from the draws."""
    minima = []
    for (failures,) in best.failures.systems:  # There is one node.
        minima.append(lives.minimum(lives.costs.rate(failures, best.fine), best.fine))
    age, cost = np.hstack(minima)

    limits = []
    for failures in drawn.systems:
        ages, _ = lives.minimum(lives.costs.rate(failures, best.coarse), best.coarse)
        limits.append(_quantiles(ages, tails))
    age, lower, upper = _holding(age, *np.hstack(limits))
    return {"estimate": age, "lower": lower, "upper": upper, "cost_rate": cost}


def _draw_count(lives: _Lives) -> int:
    if lives.simulated:
        return _DRAWS_IF_SIMULATED
    affordable = _DRAWS_TIMES_SYSTEMS // len(lives.fitted.records)
    return int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))


def _quantiles(draws: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Over the first axis, and without interpolation, since a draw may be infinite."""
    return np.quantile(draws, tails, axis=0, method="inverted_cdf")


def _denser_near(age: np.ndarray, width: float, ages: np.ndarray) -> np.ndarray:
    """As many ages over the same span, even in asinh(log(ages / age) / width)."""
    low, high = np.arcsinh(np.log(ages[[0, -1]] / age) / width)
    return age * np.exp(width * np.sinh(np.linspace(low, high, len(ages))))


def _grid_minimum(
    cost: np.ndarray, ages: np.ndarray, saving: float
) -> tuple[np.ndarray, np.ndarray]:
    """The best age for each (..., ages) curve of `cost`, and the cost there.

    A parabola goes through the log cost at the best point and at its neighbours. The results are
    infinite and NaN where that point does not save the share `saving` of the last finite cost.
    """
    best = cost.argmin(axis=-1)
    last = np.maximum(np.isfinite(cost).sum(axis=-1) - 1, 0)

    def log_cost(place: np.ndarray) -> np.ndarray:
        inside = np.clip(place, 0, last)
        return np.log(np.take_along_axis(cost, inside[..., None], -1)[..., 0])

    left = log_cost(best - 1)
    middle = log_cost(best)
    right = log_cost(best + 1)
    with np.errstate(all="ignore"):
        shift = np.nan_to_num((left - right) / (left - 2 * middle + right) / 2)
        age = np.exp(np.interp(best + shift, np.arange(len(ages)), np.log(ages)))
        least = np.exp(middle - (left - right) * shift / 4)
        pays = middle < log_cost(last) - saving
    return np.where(pays, age, np.inf), np.where(pays, least, np.nan)


def _interpolated(wanted: np.ndarray, ages: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The cost at the `wanted` ages, linear in logarithms; infinite beyond its last finite one."""
    finite = np.isfinite(cost)
    logs = np.interp(np.log(wanted), np.log(ages[finite]), np.log(cost[finite]), right=np.inf)
    return np.exp(logs)


def _holding(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """(estimate, lower, upper), with the limits widened to hold the estimate."""
    return np.array([estimate, np.minimum(lower, estimate), np.maximum(upper, estimate)])
