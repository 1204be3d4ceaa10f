"""The curves that plots draw from a fit."""

import numpy as np

from jaxpeb.data.fleet import join_windows
from jaxpeb.errors import InputError, check_choice
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.forecasts.systems import posteriors
from jaxpeb.inference.intervals.outer_profile import OuterProfile, held_at
from jaxpeb.inference.intervals.profile import profile_limits, profile_points
from jaxpeb.inference.quantities import quantities
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.models.interface.posterior import WindowPath
from jaxpeb.models.parameters.named import unlink

_POINTS = 64
_SHOWN_Z = 3.2  # A profile is drawn until it has fallen by about 5.


def fitted_cumulative(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Ages, and the fitted mean failures of the systems that are at risk at each."""
    coding = fitted.spec.coding
    fleet = join_windows(fitted.records, coding.columns)
    edges = np.linspace(fleet.start.min(), fleet.stop.max(), 4 * _POINTS + 1)
    if fitted.model.offers.repair:
        return edges, _given_the_repairs(fitted, edges)
    path = WindowPath(fleet.owner, fleet.start, fleet.stop, coding.matrix(fleet))
    return edges, np.append(0, np.cumsum(posteriors(fitted, "plug-in").fitted_means(path, edges)))


def _given_the_repairs(fitted: Fitted, edges: np.ndarray) -> np.ndarray:
    """The same under imperfect repair, given when each system was in fact repaired."""
    baseline = common_baseline_of(fitted.model)
    fleet, linked = fitted.records, fitted.linked
    rows, shares = baseline.at_risk(fleet, linked), np.linspace(0, 1, 17)[:, None]
    length, matrix = rows.stop - rows.start, fitted.spec.coding.matrix(fleet).take(rows.window)
    cuts = rows.start + shares * length
    expected, system = (
        baseline.expected(linked, cuts[:-1], cuts[1:], matrix)[0],
        fleet.owner[rows.window],
    )
    factor = baseline.count_moments(
        linked, fleet.failures, np.bincount(system, expected.sum(axis=0))
    )[1]
    middle = rows.age + (shares[1:] + shares[:-1]) / 2 * length
    at_risk = len(fleet) - np.searchsorted(np.sort(fleet.end), middle)
    steps = np.histogram(middle, edges, weights=expected * factor[system] / np.maximum(at_risk, 1))[
        0
    ]
    return np.append(0, np.cumsum(steps))


def rate_densities(fitted: Fitted, systems: list[int]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """Factors a; the densities of log a under the prior and for `systems`; and those systems."""
    each = posteriors(fitted, "plug-in")
    prior = each.factors(np.array([-1]))
    if prior is None or not prior.relative_variance.any():
        raise InputError(
            "The prior is a single point unless the model has a frailty with delta above 0."
        )
    if not systems:
        every = each.factors(np.arange(len(fitted.records))) or prior
        order = np.unique(-every.moments()[0].round(9), return_index=True)[1]
        systems = list(dict.fromkeys(order[[0, len(order) // 2, -1]].tolist()))
    mixture, shown = each.factors(np.array([-1, *systems])) or prior, np.arange(len(systems) + 1)
    top = np.log(mixture.quantile(0.999).max())
    bottom = max(np.log(mixture.quantile(0.001).min() + 1e-300), top - 10)
    edges = np.linspace(bottom, top, 4 * _POINTS)
    below = np.array([mixture.cdf(x + shown * 0, shown) for x in edges])
    return np.exp((edges[1:] + edges[:-1]) / 2), np.diff(below.T) / np.diff(edges), systems


def profile_curve(fitted: Fitted, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Values of a parameter, and the profile log-likelihood at each less its maximum."""
    parameters, dispersion = fitted.parameters, fitted.spec.dispersion
    i = parameters.position[check_choice("free parameter", name, parameters.free)]
    solution, one, fleets = fitted.solution, np.array([0]), np.zeros(_POINTS, int)
    if dispersion and dispersion.bounded and name == dispersion.name:
        low, high = OuterProfile(fitted, one, name).limits(_SHOWN_Z)[:, 0]
        u = np.linspace(low, min(high, solution.theta[i, 0] + 30), _POINTS)
        drop = held_at(fitted, fleets, name, u).loglik - solution.loglik
        return dispersion.linked(u, solution.mean_count), drop
    if name in parameters.named("repair"):
        traced = OuterProfile(fitted, one, name).traced[0]
        q = np.union1d(np.append(traced, np.linspace(0, 1, _POINTS)), solution.theta[i])
        return q, held_at(fitted, np.zeros(len(q), int), name, q).loglik - solution.loglik
    at = quantities(fitted.spec, solution.linked, solution.linked_cov)
    centre, variance = at.value[i, 0], at.variance[i, 0]
    wanted = np.arange(len(at.value))[:, None] == i
    ends = profile_limits(fitted, one, at, _SHOWN_Z, wanted)[:, i, 0]
    ends = np.where(np.isfinite(ends), ends, centre + np.array([-4, 4]) * np.sqrt(variance))
    variance = variance or (np.ptp(ends) / _SHOWN_Z) ** 2  # There is none at a bound.
    targets = np.linspace(ends[0], ends[1], _POINTS)
    value, loglik, _ = profile_points(
        fitted, fleets, solution.theta[:, fleets], fleets + i, targets, fleets + variance
    )
    return unlink(parameters.links[name], value), loglik - solution.loglik
