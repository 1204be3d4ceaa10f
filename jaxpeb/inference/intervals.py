"""Intervals for parameters and derived quantities, for one fit or a batch."""

from collections.abc import Iterable
from statistics import NormalDist
from typing import Literal, get_args

import numpy as np
from scipy.special import ndtr, ndtri

from jaxpeb.errors import InputError, check_choice, check_probability
from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.bootstrap import check_usable, refits
from jaxpeb.inference.dispersion import integrated_range, profile_range
from jaxpeb.inference.hyperposterior import (
    NODES,
    Hyperposterior,
    dispersion_of,
    hyperposterior,
    working_sd,
)
from jaxpeb.inference.profile import profile_limits
from jaxpeb.inference.quantities import quantities
from jaxpeb.models.interface import Limits
from jaxpeb.models.parameters import unlink
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.roots import rising_root

BatchMethod = Literal["wald", "profile", "integrated"]
IntervalMethod = Literal[BatchMethod, "bootstrap"]

_CELLS_AT_ONCE = 2**21  # the entries of the covariances at the nodes of one round


def choose_method(
    spec: Specification,
    method: str | None,
    valid: Iterable[IntervalMethod] = get_args(IntervalMethod),
) -> IntervalMethod:
    """`method`, or the default: integrated where there is a delta to integrate over."""
    chosen = "integrated" if method is None else check_choice("interval method", method, valid)
    return "profile" if chosen == "integrated" and not _may_be_zero(spec) else chosen


def normal_quantile(level: float) -> float:
    """The z of a two-sided interval at this level."""
    return NormalDist().inv_cdf((1 + check_probability("level", level)) / 2)


def wald_limits(fitted: Fitted, level: float) -> Limits:
    """Wald limits of the parameters alone, on the linked scale, but the working one for delta."""
    solution, z = fitted.solution, np.array([[-1.0], [1.0]]) * normal_quantile(level)
    with np.errstate(invalid="ignore", over="ignore"):
        sd = np.sqrt(np.einsum("iif->if", solution.linked_cov))
        limits = fitted.parameters.natural(solution.linked[:, None] + z * sd[:, None])
        if _may_be_zero(fitted.spec):
            dispersion, i = dispersion_of(fitted)
            u = np.maximum(solution.theta[i] + z * working_sd(fitted), 0)
            limits[dispersion.name] = dispersion.linked(u, solution.mean_count)
    return limits


def limits_of(fitted: Fitted, level: float, method: IntervalMethod) -> Limits:
    """The limits of every reported quantity; NaN for fleets without an estimate."""
    spec, valid = fitted.spec, np.flatnonzero(fitted.valid)
    linked = np.full((2, len(spec.links), len(fitted.valid)), np.nan)
    size = max(_CELLS_AT_ONCE // (NODES * len(spec.parameters) ** 2), 1)
    for first in range(0, len(valid), size):
        fleets = valid[first : first + size]
        linked[..., fleets] = _linked_limits(fitted, fleets, level, method)
    limits = _natural(spec, linked)
    if method == "wald":
        own = wald_limits(fitted, level)
        limits |= {name: np.where(fitted.valid, ends, np.nan) for name, ends in own.items()}
    return _completed(spec, limits)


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


def _may_be_zero(spec: Specification) -> bool:
    return spec.dispersion is not None and spec.dispersion.bounded


def _linked_limits(
    fitted: Fitted, fleets: np.ndarray, level: float, method: IntervalMethod
) -> np.ndarray:
    solution, z = fitted.solution.take(fleets), normal_quantile(level)
    at = quantities(fitted.spec, solution.linked, solution.linked_cov)
    if method == "wald":
        with np.errstate(invalid="ignore"):
            return at.value + np.multiply.outer([-z, z], np.sqrt(at.variance))
    wanted = np.ones((len(at.value), 1), bool)
    if not _may_be_zero(fitted.spec):
        limits = profile_limits(fitted, fleets, at, z, wanted)
        return np.where(at.variance == 0, at.value, limits)
    (dispersion, i), grid = dispersion_of(fitted), hyperposterior(fitted, fleets)
    wanted[i] = False
    if method == "profile":
        limits = np.where(at.variance == 0, at.value, profile_limits(fitted, fleets, at, z, wanted))
        working = profile_range(fitted, fleets, grid, z)
    else:
        lower, upper = _mixture_limits(fitted.spec, grid, level, wanted)
        limits = np.array([np.minimum(lower, at.value), np.maximum(upper, at.value)])
        working = integrated_range(fitted, fleets, grid, level)
    limits[:, i] = dispersion.linked(working, solution.mean_count)
    return limits


def _natural(spec: Specification, linked: np.ndarray) -> Limits:
    limits = {name: unlink(link, linked[:, i]) for i, (name, link) in enumerate(spec.links.items())}
    return limits | {name: limits[name] * 0 + value for name, value in spec.fixed.items()}


def _completed(spec: Specification, limits: Limits) -> Limits:
    spec.model.widen(limits)
    with np.errstate(all="ignore"):
        for name, (source, function) in spec.transforms.items():
            limits[name] = np.sort(function(limits[source])[0], axis=0)
    return limits


def _mixture_limits(
    spec: Specification, grid: Hyperposterior, level: float, wanted: np.ndarray
) -> np.ndarray:
    """Equal-tailed limits of each quantity's mixture of normals over the nodes."""
    at, weight = quantities(spec, grid.linked, grid.covariance), grid.weight
    value = np.where(weight > 0, at.value, 0)
    sd = np.sqrt(np.where(at.variance > 0, at.variance, 1e-300))
    mean = (weight * value).sum(axis=1)
    spread = np.sqrt((weight * (sd**2 + (value - mean[:, None]) ** 2)).sum(axis=1))
    certain = spread <= 1e-14 * abs(mean) + 1e-100
    side, quantity, fleet = np.indices((2, *mean.shape)).reshape(3, -1)
    z = (2 * side - 1) * normal_quantile(level)

    def excess(x: np.ndarray, i: np.ndarray) -> np.ndarray:
        q, f = quantity[i], fleet[i]
        below = (weight.T[f] * ndtr((x[:, None] - value[q, :, f]) / sd[q, :, f])).sum(axis=1)
        return ndtri(np.clip(below, 1e-300, 1 - 1e-16)) - z[i]

    scale, centre = (
        spread[quantity, fleet],
        np.where(wanted & ~certain, mean, np.nan)[quantity, fleet],
    )
    roots = rising_root(excess, centre + z * scale, scale / 4).reshape(2, *mean.shape)
    return np.where(certain, mean, roots)
