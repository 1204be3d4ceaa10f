"""The curves that plots draw from the fit of one fleet."""

import numpy as np

from jaxpeb.data.fleet import join_windows
from jaxpeb.errors import InputError, check_choice
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.forecasts.systems import ONE, PLUG_IN, nodes_of, posteriors
from jaxpeb.inference.intervals.outer_profile import OuterProfile, held_at
from jaxpeb.inference.intervals.profile import profile_limits, profile_points
from jaxpeb.inference.quantities import quantities
from jaxpeb.models.interface.fleet_model import common_baseline_of
from jaxpeb.models.interface.posterior import NEW_SYSTEM, Factors, WindowPath
from jaxpeb.models.parameters.named import unlink
from jaxpeb.models.parameters.outer import Dispersion
from jaxpeb.numerics.distributions.mixture import Mixture

# These numbers decide only how a plot looks, and all are round choices.
_CURVE_POINTS = 256
_PROFILE_POINTS = 64  # Fewer, since each takes a maximisation.
_PIECES_OF_A_GAP = 16  # They spread the failures that a gap expects over the ages that it spans.
_SHOWN_Z = 3.2  # A profile is drawn until it has fallen by z^2 / 2, which is about 5.
# Where it never falls so far, it ends this far from the estimate.
_UNBOUNDED_STANDARD_ERRORS = 4
_UNBOUNDED_WORKING_DISPERSION = 30
_DENSITY_TAIL = 0.001  # A density is drawn between the quantiles that leave this much,
_DENSITY_LOG_SPAN = 10  # but over no more of log a than this, as a gamma's left tail is long.


def fitted_cumulative(fitted: Fitted) -> tuple[np.ndarray, np.ndarray]:
    """Ages, and the fitted mean failures by then of the systems that are at risk at each.

    It is the model's counterpart of `mean_cumulative`.
    """
    coding = fitted.spec.coding
    fleet = join_windows(fitted.records, coding.columns)
    ages = np.linspace(fleet.start.min(), fleet.stop.max(), _CURVE_POINTS + 1)
    if fitted.model.offers.repair:
        steps = _means_given_the_repairs(fitted, ages)
    else:
        path = WindowPath(fleet.owner, fleet.start, fleet.stop, coding.matrix(fleet))
        steps = posteriors(fitted, PLUG_IN).fitted_means(path, ages)
    return ages, np.append(0, np.cumsum(steps))


def _means_given_the_repairs(fitted: Fitted, edges: np.ndarray) -> np.ndarray:
    """The mean failures between `edges`, given when each system was in fact repaired."""
    baseline = common_baseline_of(fitted.model)
    fleet = fitted.records
    gaps = baseline.at_risk(fleet, fitted.linked)
    system = fleet.owner[gaps.window]
    matrix = fitted.spec.coding.matrix(fleet).take(gaps.window)

    # The arrays are (pieces, gaps).
    length = gaps.stop - gaps.start
    shares = np.linspace(0, 1, _PIECES_OF_A_GAP + 1)[:, None]
    virtual_ages = gaps.start + shares * length
    expected, _ = baseline.expected(fitted.linked, virtual_ages[:-1], virtual_ages[1:], matrix)
    totals = np.bincount(system, expected.sum(axis=0))
    site = fitted.spec.coding.site_of_each(fleet)
    factor = baseline.fleet_moments(fitted.linked, fleet.failures, totals, site).mean

    true_ages = gaps.age + (shares[1:] + shares[:-1]) / 2 * length
    at_risk = len(fleet) - np.searchsorted(np.sort(fleet.end), true_ages)
    per_system = expected * factor[system] / np.maximum(at_risk, 1)
    means, _ = np.histogram(true_ages, edges, weights=per_system)
    return means


def rate_densities(fitted: Fitted, systems: list[int]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The densities of log a, under the prior and for some systems.

    Args:
        systems: Their indices. Without any, it takes the worst, the median and the best.

    Returns:
        The (points,) factors a, the (1 + systems, points) densities with the prior first, and the
        systems.
    """
    factors = _factors_at_estimates(fitted).factors
    if not systems:
        systems = _worst_median_and_best(factors(np.arange(len(fitted.records))))
    shown = factors(np.array([NEW_SYSTEM, *systems]))

    top = np.log(shown.quantile(1 - _DENSITY_TAIL).max())
    lowest = shown.quantile(_DENSITY_TAIL).min() + 1e-300  # It may underflow to 0.
    edges = np.linspace(max(np.log(lowest), top - _DENSITY_LOG_SPAN), top, _CURVE_POINTS)
    every = np.arange(len(systems) + 1)
    below = np.array([shown.cdf(np.full(len(every), edge), every) for edge in edges])
    middles = (edges[1:] + edges[:-1]) / 2
    return np.exp(middles), np.diff(below.T) / np.diff(edges), systems


def _factors_at_estimates(fitted: Fitted) -> Factors:
    """The distributions of a, or an `InputError` if every system's is 1."""
    if offered := fitted.model.offers.factors:
        found = offered(fitted.problem.blocks, ONE, nodes_of(fitted, PLUG_IN))
        prior = found.factors(np.array([NEW_SYSTEM]))
        if prior.relative_variance.any():
            return found
    raise InputError(
        "The prior is a single point unless the model has a frailty with delta above 0."
    )


def _worst_median_and_best(factors: Mixture) -> list[int]:
    """Up to three systems. Those whose means differ only by rounding count as one."""
    means, _ = factors.moments()
    _, ranked = np.unique(-means.round(9), return_index=True)
    chosen = ranked[[0, len(ranked) // 2, -1]]
    return list(dict.fromkeys(chosen.tolist()))


def profile_curve(fitted: Fitted, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Values of a parameter, and the profile log-likelihood at each less its maximum."""
    check_choice("free parameter", name, fitted.parameters.free)
    dispersions = {x.name: x for x in fitted.spec.dispersions if x.bounded}
    if name in dispersions:
        values, loglik = _dispersion_profile(fitted, dispersions[name])
    elif name in fitted.parameters.named("repair"):
        values, loglik = _repair_profile(fitted, name)
    else:
        values, loglik = _penalised_profile(fitted, name)
    return values, loglik - fitted.solution.loglik


def _dispersion_profile(fitted: Fitted, dispersion: Dispersion) -> tuple[np.ndarray, np.ndarray]:
    """At even steps in its working form."""
    name = dispersion.name
    estimate = fitted.solution.theta[fitted.parameters.position[name], 0]
    low, high = OuterProfile(fitted, ONE, name).limits(_SHOWN_Z)[:, 0]
    high = min(high, estimate + _UNBOUNDED_WORKING_DISPERSION)
    working = np.linspace(low, high, _PROFILE_POINTS)
    maxima = held_at(fitted, np.zeros(_PROFILE_POINTS, int), name, working)
    return dispersion.linked(working, fitted.solution.mean_count), maxima.loglik


def _repair_profile(fitted: Fitted, name: str) -> tuple[np.ndarray, np.ndarray]:
    """From 0 to 1: at even steps, at the values that its interval traces, and at the estimate."""
    traced = OuterProfile(fitted, ONE, name).traced[0]
    estimate = fitted.solution.theta[fitted.parameters.position[name]]
    q = np.union1d(np.append(traced, np.linspace(0, 1, _PROFILE_POINTS)), estimate)
    return q, held_at(fitted, np.zeros(len(q), int), name, q).loglik


def _penalised_profile(fitted: Fitted, name: str) -> tuple[np.ndarray, np.ndarray]:
    """For any other parameter, near even steps in its linked form; see `profile_points`."""
    solution = fitted.solution
    position = fitted.parameters.position[name]
    estimates = quantities(fitted.spec, solution.linked, solution.linked_cov)
    estimate = estimates.value[position, 0]
    variance = estimates.variance[position, 0]

    wanted = np.arange(len(estimates.value))[:, None] == position
    ends = profile_limits(fitted, ONE, estimates, _SHOWN_Z, wanted)[:, position, 0]
    reach = _UNBOUNDED_STANDARD_ERRORS * np.sqrt(variance)
    ends = np.where(np.isfinite(ends), ends, [estimate - reach, estimate + reach])
    if variance == 0:  # An estimate at a bound has none, and the penalty needs a scale.
        variance = (np.ptp(ends) / _SHOWN_Z) ** 2

    fleets = np.zeros(_PROFILE_POINTS, int)
    linked, loglik, _ = profile_points(
        fitted,
        fleets,
        solution.theta[:, fleets],
        np.full(_PROFILE_POINTS, position),
        np.linspace(ends[0], ends[1], _PROFILE_POINTS),
        np.full(_PROFILE_POINTS, variance),
    )
    return unlink(fitted.parameters.links[name], linked), loglik
