"""The age at which an overhaul, which takes a system back to age 0, costs least."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxpeb.data.fleet import last_windows
from jaxpeb.errors import InputError, check_probability
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.forecasts.systems import (
    ONE,
    PLUG_IN,
    choose_method,
    counted_systems,
    nodes_of,
)
from jaxpeb.models.interface.posterior import Columns, LifeCycle, LifeCycleFailures, Nodes
from jaxpeb.numerics.sampling.lattice import lattice

# Ages are searched over these multiples of the oldest system's. Beyond is "never".
_SPAN = (1e-5, 1e5)
_COARSE, _FINE, _ZOOMS = 160, 800, 2  # points of the grids, and finer ones around the fleet's best
_NARROWEST = 0.01  # in log age; a piecewise rate of 0 has no width at all
_DRAWS, _DRAWS_OF_SYSTEMS, _SIMULATED_DRAWS = (256, 4096), 2**19, 128
# An overhaul must save this share of the cost. A simulated cost is too noisy to show less.
_LEAST_SAVING = {True: 1e-9, False: 5e-3}
_FAILURES_IN_A_LIFE = (60, 5000)  # Simulated lives end after 15 overhauls' worth, within these.


class Costs(NamedTuple):
    """Of one repair, and of one overhaul."""

    repair: float
    overhaul: float

    def rate(self, failures: np.ndarray, ages: np.ndarray | float) -> np.ndarray:
        """The cost per unit of time, with so many failures before an overhaul at these ages."""
        failures = np.where(np.isnan(failures), np.inf, failures)
        return (self.overhaul + self.repair * failures) / ages


class Answer(NamedTuple):
    """The fleet's best age and its cost as (estimate, lower, upper), and tables.

    Attributes:
        searched: The greatest age that was tried.
        curve: The fleet's cost at each age, at the fitted parameters and with its limits.
    """

    age: np.ndarray
    cost_rate: np.ndarray
    searched: float
    curve: Columns
    systems: Columns


@np.errstate(over="ignore", invalid="ignore")  # Far beyond the data, failures overflow.
def best_overhaul(fitted: Fitted, costs: Costs, level: float) -> Answer:
    """Estimates are at the fitted parameters, and limits are quantiles over posterior draws."""
    fleet, minimal = fitted.records, fitted.model.offers.repair is None
    tails = np.array([1 - check_probability("level", level), 1 + level]) / 2
    coarse, fine = (fleet.end.max() * np.geomspace(*_SPAN, n) for n in (_COARSE, _FINE))
    fine, saving = fine if minimal else coarse, _LEAST_SAVING[minimal]
    matrix = fitted.spec.coding.matrix(fleet).take(last_windows(fleet))
    most = int(np.clip(15 * costs.overhaul / costs.repair, *_FAILURES_IN_A_LIFE))

    def life_cycles(
        nodes: Nodes, ages: np.ndarray, generator: np.random.Generator | None = None
    ) -> LifeCycleFailures:
        life = LifeCycle(ages, matrix, counted_systems(fleet), most, generator)
        return fitted.model.posteriors(fitted.problem.blocks, ONE, nodes).life_cycles(life)

    def limits(failures: np.ndarray) -> np.ndarray:
        ages = _least(costs.rate(failures, coarse), coarse, saving)[0]
        return np.quantile(ages, tails, axis=0, method="inverted_cdf")

    def fleet_costs(found: LifeCycleFailures, ages: np.ndarray) -> np.ndarray:
        if (failures := found.fleet) is None:
            raise InputError(f"{fitted.model.name} cannot describe a system that starts at age 0.")
        return costs.rate(failures[0], ages)

    estimates, generator = nodes_of(fitted, PLUG_IN), np.random.default_rng(0)
    plain = life_cycles(estimates, fine)
    age, cost = _least(fleet_costs(plain, fine), fine, saving)
    if minimal and np.isfinite(age):
        step = fine[1] / fine[0]
        for _ in range(_ZOOMS):
            near = age * np.geomspace(1 / step, step, _COARSE)
            heights = fleet_costs(life_cycles(estimates, near), near)
            age, cost, step = near[heights.argmin()], heights.min(), near[1] / near[0]
        # The steeper the wear, the narrower the valley of the cost. This is 1 / beta.
        width = max(1 - costs.overhaul / (cost * age), _NARROWEST)
        coarse, fine = (_denser_near(age, width, ages) for ages in (coarse, fine))
        plain = life_cycles(estimates, fine)
    curve, drawn = (
        fleet_costs(plain, fine),
        life_cycles(_draws(fitted, generator), coarse, generator),
    )
    assert drawn.fleet is not None
    band = np.quantile(costs.rate(drawn.fleet, coarse), tails, axis=0, method="inverted_cdf")
    bounds = [_between(np.array([*fine, age]), coarse, x) for x in band]
    own = np.hstack([_least(costs.rate(x[0], fine), fine, saving) for x in plain.systems])
    ends = np.hstack([limits(x) for x in drawn.systems])
    known = np.isfinite(curve)
    return Answer(
        age=_around(age, limits(drawn.fleet)),
        cost_rate=_around(cost, [x[-1] for x in bounds]),
        searched=float(fine[known][-1]),
        curve={
            name: x[: len(fine)][known]
            for name, x in zip(
                ("age", "cost_rate", "lower", "upper"), (fine, curve, *bounds), strict=True
            )
        },
        systems=dict(
            zip(
                ("estimate", "lower", "upper", "cost_rate"),
                (*_around(own[0], ends), own[1]),
                strict=True,
            )
        ),
    )


def _denser_near(age: float, width: float, ages: np.ndarray) -> np.ndarray:
    """As many ages over the same span, even in asinh(log(ages / age) / width)."""
    ends = np.arcsinh(np.log(ages[[0, -1]] / age) / width)
    return age * np.exp(width * np.sinh(np.linspace(ends[0], ends[1], len(ages))))


def _draws(fitted: Fitted, generator: np.random.Generator) -> Nodes:
    """Equally likely values of the parameters, from the default method's nodes."""
    weight, linked, covariance = nodes_of(fitted, choose_method(fitted.spec, None))
    count = int(np.clip(_DRAWS_OF_SYSTEMS // len(fitted.records), *_DRAWS))
    count = count if fitted.model.offers.repair is None else _SIMULATED_DRAWS
    u = lattice(count, 1)[0]
    node = np.searchsorted(np.cumsum(weight[:, 0]), u * weight.sum())
    values, scores = linked[:, node, 0], ndtri([generator.permutation(u) for _ in linked])
    for i in np.unique(node) if covariance is not None else ():
        sd = np.sqrt(np.diag(covariance[..., i, 0]))  # type: ignore[index]
        scale = np.where(sd > 0, sd, 1)
        variances, axes = np.linalg.eigh(covariance[..., i, 0] / np.outer(scale, scale))  # type: ignore[index]
        root = sd[:, None] * axes * np.sqrt(np.maximum(variances, 0))
        values[:, node == i] += root @ scores[:, node == i]
    values = np.clip(values, *fitted.parameters.bounds)
    return Nodes(np.full((count, 1), 1 / count), values[..., None], None)


def _least(cost: np.ndarray, ages: np.ndarray, saving: float) -> np.ndarray:
    """The best age along the last axis and its cost, by a parabola in logarithms.

    They are infinite and NaN where no age is cheaper than the greatest.
    """
    best, last = cost.argmin(axis=-1), np.maximum(np.isfinite(cost).sum(axis=-1) - 1, 0)

    def at(place: np.ndarray) -> np.ndarray:
        return np.log(np.take_along_axis(cost, np.clip(place, 0, last)[..., None], -1)[..., 0])

    left, middle, right = at(best - 1), at(best), at(best + 1)
    with np.errstate(all="ignore"):
        shift = np.nan_to_num((left - right) / (left - 2 * middle + right) / 2)
        found = (
            np.exp(np.interp(best + shift, np.arange(len(ages)), np.log(ages))),
            np.exp(middle - (left - right) * shift / 4),
        )
        pays = middle < at(last) - saving
    return np.array([np.where(pays, found[0], np.inf), np.where(pays, found[1], np.nan)])


def _between(wanted: np.ndarray, ages: np.ndarray, cost: np.ndarray) -> np.ndarray:
    known = np.isfinite(cost)
    logs = np.interp(np.log(wanted), np.log(ages[known]), np.log(cost[known]), right=np.inf)
    return np.exp(logs)


def _around(estimate: np.ndarray, limits: np.ndarray | list) -> np.ndarray:
    return np.array([estimate, np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)])
