"""Intervals for parameters and derived quantities, for one fit or a batch."""

from collections.abc import Iterable
from statistics import NormalDist
from typing import Literal, get_args

import numpy as np

from jaxpeb.errors import InputError, check_choice, check_probability
from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.bootstrap import check_usable, refits
from jaxpeb.inference.grids import integration
from jaxpeb.inference.grids.joint import dispersion_of, hyperposterior, joint, layout_of
from jaxpeb.inference.intervals.credible import credible_limits
from jaxpeb.inference.intervals.outer_profile import OuterProfile
from jaxpeb.inference.intervals.profile import profile_limits
from jaxpeb.inference.quantities import Quantities, quantities
from jaxpeb.models.parameters.derived import Limits
from jaxpeb.models.parameters.named import Parameters, unlink
from jaxpeb.models.parameters.outer import Dispersion
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.types import namespace

BatchMethod = Literal["posterior", "wald", "profile", "integrated"]
IntervalMethod = Literal[BatchMethod, "bootstrap"]

_CELLS_AT_ONCE = 2**21  # the entries of the covariances at the nodes of one round
# Of z, for delta. At its bound the whole profile interval would cover over 98%.
_PROFILE_SHARE = 0.7


def choose_method(
    spec: Specification,
    method: str | None,
    valid: Iterable[IntervalMethod] = get_args(IntervalMethod),
) -> IntervalMethod:
    """`method` or the default, or else the profile where the model does not allow that."""
    chosen = "posterior" if method is None else check_choice("interval method", method, valid)
    allowed = {
        "posterior": spec.model.offers.common_baseline is not None,
        "integrated": _may_be_zero(spec) and not _bounded(spec),
    }
    return chosen if allowed.get(chosen, True) else "profile"


def normal_quantile(level: float) -> float:
    """The z of a two-sided interval at this level."""
    return NormalDist().inv_cdf((1 + check_probability("level", level)) / 2)


def wald_limits(
    solution: Solution, parameters: Parameters, dispersion: Dispersion | None, z: float
) -> np.ndarray:
    """The parameters' (2, p, fleets) linked limits; delta is normal on its working scale."""
    xp, signs = namespace(solution.linked), np.array([[-1.0], [1.0]])
    with np.errstate(invalid="ignore", over="ignore"):
        sd = xp.sqrt(xp.einsum("iif->if", solution.linked_cov))
        limits = solution.linked + signs[..., None] * z * sd
        lower, upper = parameters.bounds
        if np.isfinite(
            parameters.bounds[:, ~parameters.mask(*parameters.named("dispersion"))]
        ).any():
            # At a bound there is no standard error, and so nothing narrower than the whole range.
            stuck = (sd == 0) & ((solution.linked == lower) | (solution.linked == upper))
            limits = xp.where(stuck, parameters.bounds, xp.clip(limits, lower, upper))
        if not (dispersion and dispersion.bounded):
            return limits
        i = parameters.position[dispersion.name]
        u = solution.theta[i] + signs * z * solution.working_sd(dispersion.slope, i)
        own = dispersion.linked(xp.maximum(u, 0), solution.mean_count)
    return xp.where(parameters.mask(dispersion.name), own[:, None], limits)


def limits_of(fitted: Fitted, level: float, method: IntervalMethod) -> Limits:
    """The limits of every reported quantity; NaN for fleets without an estimate."""
    spec, valid = fitted.spec, np.flatnonzero(fitted.valid)
    linked = np.full((2, len(spec.links), len(fitted.valid)), np.nan)
    layout = layout_of(fitted, valid) if method == "posterior" and len(valid) else None
    nodes = max(integration.NODES, layout.nodes if layout else 0)
    size = max(_CELLS_AT_ONCE // (nodes * len(spec.parameters) ** 2), 1)
    for first in range(0, len(valid), size):
        fleets = valid[first : first + size]
        linked[..., fleets] = linked_limits(fitted, fleets, level, method)
    return _completed(spec, _natural(spec, linked))


def bootstrap_limits(fitted: Fitted, level: float, replicates: int, seed: int) -> Limits:
    """Percentile limits from refits."""
    if _may_be_zero(fitted.spec) and len(fitted.records) == 1:
        raise InputError("Every refit of one system has delta = 0. Use the default intervals.")
    tail = (1 - check_probability("level", level)) / 2
    batches = refits(fitted, fitted.linked, replicates, seed)
    linked = np.concatenate([fits.solution.linked[:, fits.valid] for _, fits in batches], axis=1)
    check_usable(linked.shape[1], replicates)
    values = quantities(fitted.spec, linked, None).value
    ends = np.quantile(values, [tail, 1 - tail], axis=1, method="closest_observation")
    return _completed(fitted.spec, _natural(fitted.spec, ends[..., None]))


def _bounded(spec: Specification) -> list[str]:
    """The free parameters with a bound, other than the dispersion."""
    blocks = spec.parameters.block_of
    free = (name for name in spec.parameters.free if blocks[name].role != "dispersion")
    return [name for name in free if np.isfinite(blocks[name].bounds).any()]


def _may_be_zero(spec: Specification) -> bool:
    return spec.dispersion is not None and spec.dispersion.bounded


def linked_limits(
    fitted: Fitted, fleets: np.ndarray, level: float, method: IntervalMethod
) -> np.ndarray:
    """The (2, quantities, fleets) linked limits, in the order of `Specification.links`."""
    spec, solution, z = fitted.spec, fitted.solution.take(fleets), normal_quantile(level)
    at = quantities(spec, solution.linked, solution.linked_cov)
    if method == "wald":
        with np.errstate(invalid="ignore"):
            limits = at.value + np.multiply.outer([-z, z], np.sqrt(at.variance))
        limits[:, : len(spec.parameters)] = wald_limits(
            solution, spec.parameters, spec.dispersion, z
        )
        return limits
    if method == "posterior":
        return _posterior_limits(fitted, fleets, at, level)
    wanted = np.ones((len(at.value), 1), bool)
    if not _may_be_zero(spec):
        return _profiled(fitted, fleets, at, z, wanted)
    (dispersion, i), grid = dispersion_of(fitted), hyperposterior(fitted, fleets)
    profile = OuterProfile(fitted, fleets, dispersion.name, grid)
    wanted[i] = False
    if method == "profile":
        limits = _profiled(fitted, fleets, at, z, wanted)
        working = profile.limits(z)
    else:
        value, variance = (x[wanted[:, 0]] for x in quantities(spec, grid.linked, grid.covariance))
        limits = np.array([at.value, at.value])
        limits[:, wanted[:, 0]] = integration.mixture_limits(grid.weight, value, variance, z)
        limits = np.array([np.minimum(limits[0], at.value), np.maximum(limits[1], at.value)])
        working = profile.integrated_limits(level)
    limits[:, i] = dispersion.linked(working, solution.mean_count)
    return limits


def _profiled(
    fitted: Fitted, fleets: np.ndarray, at: Quantities, z: float, wanted: np.ndarray
) -> np.ndarray:
    limits = profile_limits(fitted, fleets, at, z, wanted)
    return np.where(np.isnan(limits) & (at.variance == 0), at.value, limits)


def _posterior_limits(
    fitted: Fitted, fleets: np.ndarray, at: Quantities, level: float
) -> np.ndarray:
    """The posterior's limits, widened to hold the profile's.

    So no prior excludes a value that the likelihood allows, or bounds what the data do not.
    """
    spec, solution, z = fitted.spec, fitted.solution.take(fleets), normal_quantile(level)
    settled, wanted = layout_of(fitted, fleets).settled, np.ones((len(at.value), 1), bool)
    found = [credible_limits(fitted, fleets, z), np.array([at.value, at.value])]
    if spec.dispersion:
        dispersion, i = dispersion_of(fitted)
        wanted[i] = False
        grid = joint(fitted, fleets) if settled else None
        profile = OuterProfile(fitted, fleets, dispersion.name, grid)
        ends = [profile.integrated_limits(level)]
        if not settled:
            ends.append(profile.limits(_PROFILE_SHARE * z))
        found[0][:, i] = dispersion.linked(_hull(ends), solution.mean_count)
    if not (settled and spec.dispersion):
        found.append(profile_limits(fitted, fleets, at, z, wanted))
    elif _bounded(spec):
        only = np.isin(list(spec.links), _bounded(spec))[:, None]
        found.append(profile_limits(fitted, fleets, at, z, only))
    if spec.parameters.additive_rates and (empty := (at.value == 0) & wanted).any():
        # Without a failure, a rate's exact upper limit lies where the likelihood is the tail.
        found.append(
            profile_limits(fitted, fleets, at, np.sqrt(-2 * np.log((1 - level) / 2)), empty)
        )
    limits, size = _hull(found), len(spec.parameters)
    limits[:, :size] = np.clip(limits[:, :size], *spec.parameters.bounds)
    return limits


def _hull(intervals: list[np.ndarray]) -> np.ndarray:
    every = np.array(intervals)
    return np.array([np.fmin.reduce(every[:, 0]), np.fmax.reduce(every[:, 1])])


def _natural(spec: Specification, linked: np.ndarray) -> Limits:
    limits = {name: unlink(link, linked[:, i]) for i, (name, link) in enumerate(spec.links.items())}
    return limits | {name: limits[name] * 0 + value for name, value in spec.fixed.items()}


def _completed(spec: Specification, limits: Limits) -> Limits:
    spec.model.derived.widen(limits)
    with np.errstate(all="ignore"):
        for name, (source, function) in spec.transforms.items():
            limits[name] = np.sort(function(limits[source])[0], axis=0)
    return limits
