"""The age at which an overhaul, which takes a system back to age 0, costs least.

With M_k(T) failures of the kind k expected by the age T, at a cost of c_k each, the cost per unit
of time is (overhaul + sum of c_k M_k(T)) / T. A kind is a failure mode, or else every failure.

It is minimised on grids of ages, since under imperfect repair M is known only by simulation.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxpeb.data.costs import MeanCost
from jaxpeb.data.fleet import last_windows
from jaxpeb.errors import InputError, check_probability
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.parameter_draws import draw_parameters
from jaxpeb.inference.forecasts.seasons import all_year_round
from jaxpeb.inference.forecasts.systems import (
    ONE,
    PLUG_IN,
    counted_systems,
    nodes_of,
    posterior_means,
    posteriors,
)
from jaxpeb.models.interface.posterior import Columns, LifeCycle, Nodes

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


class Repairs(NamedTuple):
    """One kind of failure.

    Attributes:
        cost: Of one repair.
        share: Of the fleet's systems, those that `fitted` describes. It is 1 for a mode.
    """

    fitted: Fitted
    cost: MeanCost
    share: float = 1.0


class BestOverhaul(NamedTuple):
    """The best ages of a fleet and of its systems. An infinite one means never.

    Attributes:
        age, cost_rate: The fleet's, each as (estimate, lower, upper).
        curve: The fleet's cost at each age, at the fitted parameters and with its limits.
        systems: Each system's best age with its limits, its cost there, and its cost of waiting.
        failures: For each kind, those that a system expects up to the best age; NaN for never.
    """

    age: np.ndarray
    cost_rate: np.ndarray
    curve: Columns
    systems: Columns
    failures: np.ndarray


class _Values(NamedTuple):
    """What one kind's repairs are evaluated at: parameters, and a (nodes,) cost of one repair."""

    nodes: Nodes
    cost: np.ndarray


class _Costs(NamedTuple):
    """The cost per unit of time, for an overhaul at each age.

    Attributes:
        fleet: (nodes, ages), for a system without a past.
        systems: (nodes, systems, ages), in runs of systems.
        failures: (kinds, nodes, ages): those behind `fleet`.
    """

    fleet: np.ndarray
    systems: Iterator[np.ndarray]
    failures: np.ndarray


class _Estimates(NamedTuple):
    """The answer at the fitted parameters.

    Attributes:
        age, cost_rate: The fleet's best age, and its cost there.
        costs: Those at the ages `fine`.
        fine, coarse: The grids of ages, for the estimates and for the posterior draws.
    """

    age: np.ndarray
    cost_rate: np.ndarray
    costs: _Costs
    fine: np.ndarray
    coarse: np.ndarray


class _Lives:
    """What the systems of one fleet would cost, if each started again at age 0."""

    def __init__(self, kinds: Sequence[Repairs], overhaul_cost: float) -> None:
        self.kinds = kinds
        self.overhaul_cost = overhaul_cost
        offers = [kind.fitted.model.offers for kind in kinds]
        self.simulated = any(offer.repair is not None for offer in offers)
        self.knots = np.unique([x for o in offers if o.knots for x in o.knots.ages or ()])

    def estimates(self) -> list[_Values]:
        """The fitted values of each kind."""
        return [_Values(nodes_of(x.fitted, PLUG_IN), np.array([x.cost.mean])) for x in self.kinds]

    def draws(self, generator: np.random.Generator) -> list[_Values]:
        """Posterior draws of those, which are independent between the kinds."""
        count = _draw_count(self)
        values: list[_Values] = []
        for kind in self.kinds:
            nodes = draw_parameters(kind.fitted, count, generator)
            if values:  # They come sorted by node, which would tie each kind to the first.
                nodes = nodes._replace(linked=generator.permutation(nodes.linked, axis=1))
            values.append(_Values(nodes, kind.cost.draw_means(count, generator)))
        return values

    def costs(
        self, values: list[_Values], ages: np.ndarray, generator: np.random.Generator | None = None
    ) -> _Costs:
        """Those at each age. With a `generator`, each system's factor is drawn too."""
        failures = []
        runs = []
        for kind, (nodes, _) in zip(self.kinds, values, strict=True):
            fitted = kind.fitted
            life = self._life(kind, ages, generator)
            cycles = fitted.model.posteriors(fitted.problem.blocks, ONE, nodes).life_cycles(life)
            if cycles.fleet is None:
                name = fitted.model.name
                raise InputError(f"{name} cannot describe a system that starts at age 0.")
            failures.append(cycles.fleet)
            runs.append(cycles.systems)

        def cost_rate(of_kinds: Sequence[np.ndarray]) -> np.ndarray:
            """From each kind's (nodes, systems, ages) failures."""
            pairs = zip(values, of_kinds, strict=True)
            spent = sum(value.cost[:, None, None] * expected for value, expected in pairs)
            return (self.overhaul_cost + np.where(np.isnan(spent), np.inf, spent)) / ages

        shares = [kind.share * x[:, None] for kind, x in zip(self.kinds, failures, strict=True)]
        systems = map(cost_rate, _in_step(runs))
        return _Costs(cost_rate(shares)[:, 0], systems, np.array(failures))

    def with_knots(self, ages: np.ndarray) -> np.ndarray:
        """`ages`, and the knots among them. A piecewise rate has its best age at a knot."""
        return np.union1d(ages, self.knots[(ages[0] < self.knots) & (self.knots < ages[-1])])

    def minimum(self, cost: np.ndarray, ages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best age along the last axis of `cost`, and the cost there."""
        saving = _LEAST_SAVING_IF_SIMULATED if self.simulated else _LEAST_SAVING
        return _grid_minimum(cost, ages, saving, np.isin(ages, self.knots))

    def _life(
        self, kind: Repairs, ages: np.ndarray, generator: np.random.Generator | None
    ) -> LifeCycle:
        fitted = kind.fitted
        fleet = fitted.records
        at_ends = fitted.spec.coding.matrix(fleet).take(last_windows(fleet))
        covariates = all_year_round(at_ends, fitted.spec, fitted.linked)
        most = _MOST_FAILURES_IN_A_LIFE
        if kind.cost.mean > 0:
            failures = _OVERHAULS_IN_A_LIFE * self.overhaul_cost / kind.cost.mean
            most = int(np.clip(failures, _FEWEST_FAILURES_IN_A_LIFE, most))
        return LifeCycle(ages, covariates, counted_systems(fleet), most, generator)


def _in_step(kinds: Sequence[Iterator[np.ndarray]]) -> Iterator[list[np.ndarray]]:
    """Each kind's (nodes, systems, ages) runs, cut so that all hold the same systems."""
    held = [next(runs, None) for runs in kinds]
    while present := [run for run in held if run is not None]:
        size = min(run.shape[1] for run in present)
        yield [run[:, :size] for run in present]
        held = [
            run[:, size:] if run.shape[1] > size else next(runs, None)
            for run, runs in zip(present, kinds, strict=True)
        ]


@np.errstate(over="ignore", invalid="ignore")  # Far beyond the data, failures overflow.
def best_overhaul(
    kinds: Sequence[Repairs], overhaul_cost: float, level: float, *, with_systems: bool = True
) -> BestOverhaul:
    """Estimates are at the fitted parameters, and limits are quantiles over posterior draws.

    `with_systems` needs kinds that all describe the same systems.
    """
    tails = np.array([1 - check_probability("level", level), 1 + level]) / 2
    lives = _Lives(kinds, overhaul_cost)
    best = _at_the_estimates(lives)
    (curve,) = best.costs.fleet

    generator = np.random.default_rng(0)
    drawn = lives.costs(lives.draws(generator), best.coarse, generator)
    drawn_ages, _ = lives.minimum(drawn.fleet, best.coarse)
    cost_limits = _quantiles(drawn.fleet, tails)
    limits_at_best = [_interpolated(best.age, best.coarse, limit) for limit in cost_limits]
    lower, upper = (_interpolated(best.fine, best.coarse, limit) for limit in cost_limits)

    finite = np.isfinite(curve)
    columns = {"age": best.fine, "cost_rate": curve, "lower": lower, "upper": upper}
    failures = [np.interp(best.age, best.fine, x, right=np.nan) for (x,) in best.costs.failures]
    return BestOverhaul(
        age=_holding(best.age, *_quantiles(drawn_ages, tails)),
        cost_rate=_holding(best.cost_rate, *limits_at_best),
        curve={name: column[finite] for name, column in columns.items()},
        systems=_system_columns(lives, best, drawn, tails) if with_systems else {},
        failures=np.array(failures),
    )


def oldest_age(kinds: Sequence[Repairs]) -> float:
    """The greatest age at which any system was observed."""
    return max(float(kind.fitted.records.stop.max()) for kind in kinds)


def _at_the_estimates(lives: _Lives) -> _Estimates:
    """Find the fleet's best age. Unless it is simulated, refine it and centre the grids on it."""
    oldest = oldest_age(lives.kinds)
    coarse = lives.with_knots(oldest * np.geomspace(*_SPAN, _COARSE_POINTS))
    even = oldest * np.geomspace(*_SPAN, _FINE_POINTS)
    fine = coarse if lives.simulated else lives.with_knots(even)
    estimates = lives.estimates()
    costs = lives.costs(estimates, fine)
    age, cost = lives.minimum(costs.fleet[0], fine)
    if lives.simulated or not np.isfinite(age):
        return _Estimates(age, cost, costs, fine, coarse)

    step = even[1] / even[0]
    for _ in range(_ZOOMS):
        near = lives.with_knots(age * np.geomspace(1 / step, step, _COARSE_POINTS))
        (curve,) = lives.costs(estimates, near).fleet
        age = near[curve.argmin()]
        cost = curve.min()
        step **= 2 / (_COARSE_POINTS - 1)

    # The steeper the wear, the narrower the valley of the cost. The repairs' share of the least
    # cost measures its width: under a power law, that is 1 / beta.
    width = max(1 - lives.overhaul_cost / (cost * age), _NARROWEST_VALLEY)
    fine = lives.with_knots(_denser_near(age, width, fine))
    coarse = lives.with_knots(_denser_near(age, width, coarse))
    return _Estimates(age, cost, lives.costs(estimates, fine), fine, coarse)


def _system_columns(lives: _Lives, best: _Estimates, drawn: _Costs, tails: np.ndarray) -> Columns:
    """Each system's best age and cost at the estimates, and that age's limits from the draws."""
    age_now = lives.kinds[0].fitted.records.end
    minima = []
    so_far: list[float] = []  # the cost of a life that ended in an overhaul today
    for (curves,) in best.costs.systems:  # There is one node.
        minima.append(lives.minimum(curves, best.fine))
        for curve in curves:
            so_far.append(np.interp(age_now[len(so_far)], best.fine, curve * best.fine))
    age, cost = np.hstack(minima)

    limits = []
    for curves in drawn.systems:
        ages, _ = lives.minimum(curves, best.coarse)
        limits.append(_quantiles(ages, tails))
    age, lower, upper = _holding(age, *np.hstack(limits))
    return {
        "age_now": age_now,
        "estimate": age,
        "lower": lower,
        "upper": upper,
        "cost_rate": cost,
        "cost_of_waiting": _cost_of_waiting(lives, age_now, np.array(so_far), age, cost),
    }


def _cost_of_waiting(
    lives: _Lives, age_now: np.ndarray, so_far: np.ndarray, best_age: np.ndarray, least: np.ndarray
) -> np.ndarray:
    """What each system's repairs cost per unit of time if it runs on, less its `least` cost.

    That is their cost now. But a young system may be dear now and cheap later, so before its best
    age it is at most their mean cost from now until then, which is always below `least`.
    """
    now = np.zeros(len(age_now))
    for kind in lives.kinds:
        now += kind.cost.mean * posterior_means(posteriors(kind.fitted, PLUG_IN).rates())
    young = age_now < best_age
    time_left = np.where(young, best_age - age_now, 1)
    until_then = (least * best_age - so_far) / time_left
    until_then = np.minimum(until_then, least)  # Interpolation must not break that bound.
    return np.where(young, np.fmin(now, until_then), now) - least


def _draw_count(lives: _Lives) -> int:
    if lives.simulated:
        return _DRAWS_IF_SIMULATED
    affordable = _DRAWS_TIMES_SYSTEMS // max(len(kind.fitted.records) for kind in lives.kinds)
    return int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))


def _quantiles(draws: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Over the first axis, and without interpolation, since a draw may be infinite."""
    return np.quantile(draws, tails, axis=0, method="inverted_cdf")


def _denser_near(age: np.ndarray, width: float, ages: np.ndarray) -> np.ndarray:
    """As many ages over the same span, even in asinh(log(ages / age) / width)."""
    low, high = np.arcsinh(np.log(ages[[0, -1]] / age) / width)
    return age * np.exp(width * np.sinh(np.linspace(low, high, len(ages))))


def _grid_minimum(
    cost: np.ndarray, ages: np.ndarray, saving: float, is_knot: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The best age for each (..., ages) curve of `cost`, and the cost there.

    A parabola goes through the log cost at the best point and at its neighbours, unless that
    point is a knot, where the cost may have a corner. The results are infinite and NaN where it
    does not save the share `saving` of the last finite cost.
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
        shift = np.where(is_knot[best], 0, shift)
        between = np.exp(np.interp(best + shift, np.arange(len(ages)), np.log(ages)))
        age = np.where(is_knot[best], ages[best], between)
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
