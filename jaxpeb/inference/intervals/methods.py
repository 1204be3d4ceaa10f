"""Intervals for parameters and derived quantities by each method, for one fit or a batch."""

from collections.abc import Iterable
from statistics import NormalDist
from typing import Literal, get_args

import numpy as np

from jaxpeb.errors import InputError, check_choice, check_probability
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.bootstrap import check_usable, refits
from jaxpeb.inference.grids.integration import NODES
from jaxpeb.inference.grids.joint import dispersion_of, grid_size, hyperposterior
from jaxpeb.inference.intervals.default import bounded_parameters, default_limits
from jaxpeb.inference.intervals.normal_mixtures import mixture_limits
from jaxpeb.inference.intervals.outer_profile import OuterProfile
from jaxpeb.inference.intervals.profile import profile_limits
from jaxpeb.inference.quantities import Quantities, all_but_dispersion, quantities
from jaxpeb.models.parameters.derived import Limits
from jaxpeb.models.parameters.named import DISPERSIONS, Parameters, unlink
from jaxpeb.models.parameters.outer import Dispersion
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.types import namespace

BatchMethod = Literal["posterior", "wald", "profile", "integrated"]
IntervalMethod = Literal[BatchMethod, "bootstrap"]

_ENTRIES_AT_ONCE = 2**21  # of the covariances at the nodes, which then take 17 MB


def choose_method(
    spec: Specification,
    method: str | None,
    valid: Iterable[IntervalMethod] = get_args(IntervalMethod),
) -> IntervalMethod:
    """`method` or the default, or else the profile where the model does not allow that."""
    chosen: IntervalMethod = "posterior"
    if method is not None:
        chosen = check_choice("interval method", method, valid)
    if chosen == "posterior" and spec.model.offers.common_baseline is None:
        return "profile"
    if chosen == "integrated":
        other_bounds = bounded_parameters(spec) or spec.coding.sites
        return "profile" if other_bounds or not _dispersion_may_be_zero(spec) else chosen
    return chosen


def normal_quantile(level: float) -> float:
    """The z of a two-sided interval at this level."""
    return NormalDist().inv_cdf((1 + check_probability("level", level)) / 2)


def limits_of(fitted: Fitted, level: float, method: IntervalMethod) -> Limits:
    """The natural limits of every reported quantity; NaN for fleets without an estimate."""
    spec = fitted.spec
    valid = np.flatnonzero(fitted.valid)
    nodes = NODES
    if method == "posterior" and len(valid):
        nodes = max(nodes, grid_size(fitted, valid).nodes)
    fleets_at_once = max(_ENTRIES_AT_ONCE // (nodes * len(spec.parameters) ** 2), 1)

    linked = np.full((2, len(spec.links), len(fitted.valid)), np.nan)
    for first in range(0, len(valid), fleets_at_once):
        fleets = valid[first : first + fleets_at_once]
        linked[..., fleets] = linked_limits(fitted, fleets, level, method)
    return _as_reported(spec, linked)


def linked_limits(
    fitted: Fitted, fleets: np.ndarray, level: float, method: IntervalMethod
) -> np.ndarray:
    """The (2, quantities, fleets) linked limits, in the order of `Specification.links`."""
    solution = fitted.solution.take(fleets)
    z = normal_quantile(level)
    at = quantities(fitted.spec, solution.linked, solution.linked_cov)
    if method == "wald":
        return _by_wald(fitted.spec, solution, at, z)
    if method == "posterior":
        return default_limits(fitted, fleets, at, level, z)
    if method == "profile" or not _dispersion_may_be_zero(fitted.spec):
        return _by_profile(fitted, fleets, at, z)
    return _by_integration(fitted, fleets, at, level, z)


def bootstrap_limits(fitted: Fitted, level: float, replicates: int, seed: int) -> Limits:
    """Percentile limits from refits of fleets that are drawn from the fit."""
    if _dispersion_may_be_zero(fitted.spec) and len(fitted.records) == 1:
        raise InputError("Every refit of one system has delta = 0. Use the default intervals.")
    tail = (1 - check_probability("level", level)) / 2
    batches = refits(fitted, fitted.linked, replicates, seed)
    linked = np.concatenate([fits.solution.linked[:, fits.valid] for _, fits in batches], axis=1)
    check_usable(linked.shape[1], replicates)
    values = quantities(fitted.spec, linked, None).value
    limits = np.quantile(values, [tail, 1 - tail], axis=1, method="closest_observation")
    return _as_reported(fitted.spec, limits[..., None])


def wald_limits(
    solution: Solution, parameters: Parameters, dispersions: Iterable[Dispersion], z: float
) -> np.ndarray:
    """The parameters' (2, p, fleets) linked estimates, less and plus z standard errors.

    The `dispersions` are normal on their working scale. This runs on NumPy arrays or in a kernel.
    """
    xp = namespace(solution.linked)
    signs = np.array([[-1.0], [1.0]])
    not_dispersion = ~parameters.mask(*parameters.named(*DISPERSIONS))
    with np.errstate(invalid="ignore", over="ignore"):
        sd = xp.sqrt(xp.einsum("iif->if", solution.linked_cov))
        limits = solution.linked + signs[..., None] * z * sd
        if np.isfinite(parameters.bounds[:, not_dispersion]).any():
            # At a bound there is no standard error, and so nothing narrower than the whole range.
            lower, upper = parameters.bounds
            at_bound = (sd == 0) & ((solution.linked == lower) | (solution.linked == upper))
            limits = xp.where(at_bound, parameters.bounds, xp.clip(limits, lower, upper))
        for dispersion in _with_bound(dispersions):
            i = parameters.position[dispersion.name]
            sd = solution.working_sd(dispersion.slope, i, dispersion.role)
            working = xp.maximum(solution.theta[i] + signs * z * sd, 0)
            own = dispersion.linked(working, solution.mean_count)
            limits = xp.where(parameters.mask(dispersion.name), own[:, None], limits)
    return limits


def _with_bound(dispersions: Iterable[Dispersion]) -> list[Dispersion]:
    return [dispersion for dispersion in dispersions if dispersion.bounded]


def _by_wald(spec: Specification, solution: Solution, at: Quantities, z: float) -> np.ndarray:
    """`wald_limits`, and for the derived quantities the delta method."""
    with np.errstate(invalid="ignore"):
        limits = at.value + np.multiply.outer([-z, z], np.sqrt(at.variance))
    limits[:, : len(spec.parameters)] = wald_limits(solution, spec.parameters, spec.dispersions, z)
    return limits


def _by_profile(fitted: Fitted, fleets: np.ndarray, at: Quantities, z: float) -> np.ndarray:
    """The profile likelihood at the chi-square cut. What is fixed has its value as its limits."""
    may_be_zero = _with_bound(fitted.spec.dispersions)
    wanted = np.ones((len(at.value), 1), bool)
    if may_be_zero:  # At 0 it has no standard error to scale a penalty, so it is held instead.
        wanted = all_but_dispersion(fitted.spec)
    limits = profile_limits(fitted, fleets, at, z, wanted)
    limits = np.where(np.isnan(limits) & (at.variance == 0), at.value, limits)
    for dispersion in may_be_zero:
        position = fitted.parameters.position[dispersion.name]
        working = OuterProfile(fitted, fleets, dispersion.name).limits(z)
        limits[:, position] = dispersion.linked(working, fitted.solution.mean_count[fleets])
    return limits


def _by_integration(
    fitted: Fitted, fleets: np.ndarray, at: Quantities, level: float, z: float
) -> np.ndarray:
    """Mixtures of normals over the dispersion's posterior, and its own integrated likelihood.

    `block_intervals.py` computes the same on the device.
    """
    dispersion, position = dispersion_of(fitted)
    grid = hyperposterior(fitted, fleets)
    others = all_but_dispersion(fitted.spec)[:, 0]
    value, variance = quantities(fitted.spec, grid.linked, grid.covariance)
    lower, upper = mixture_limits(grid.weight, value[others], variance[others], z)

    limits = np.empty((2, *at.value.shape))
    limits[0, others] = np.minimum(lower, at.value[others])
    limits[1, others] = np.maximum(upper, at.value[others])
    working = OuterProfile(fitted, fleets, dispersion.name, grid).integrated_limits(level)
    limits[:, position] = dispersion.linked(working, fitted.solution.mean_count[fleets])
    return limits


def _dispersion_may_be_zero(spec: Specification) -> bool:
    return spec.dispersion is not None and spec.dispersion.bounded


def _as_reported(spec: Specification, linked: np.ndarray) -> Limits:
    """The (2, quantities, fleets) `linked` limits as natural ones, with those that follow."""
    limits = {name: unlink(link, linked[:, i]) for i, (name, link) in enumerate(spec.links.items())}
    for name, value in spec.fixed.items():
        limits[name] = limits[name] * 0 + value  # exactly as given, and NaN without an estimate
    spec.model.derived.widen(limits)
    with np.errstate(all="ignore"):
        for name, (source, function) in spec.transforms.items():
            transformed, _ = function(limits[source])
            limits[name] = np.sort(transformed, axis=0)  # The function may fall.
    return limits
