"""A posterior on a grid of some parameters, with the others normal at each node.

Those others have flat priors on their linked scale, and Laplace's method integrates them. Here the
grid is that of the dispersion; `joint.py` adds the baseline's shape.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.inference.integration import (
    NODES,
    Heights,
    lay_nodes,
    missed_bulk,
    node_scale,
    normalised,
    profile_range,
)
from jaxpeb.models.interface import Dispersion
from jaxpeb.models.posterior import Nodes
from jaxpeb.numerics.types import Array

# So many systems pin the dispersion down, and its posterior is nearly normal.
LARGE_FLEET, FEW_NODES = 2000, 9
_TO_THE_END = Stopping()
_FAR = 4.0  # No climb fails below this working dispersion, which spares most fits a check.


class Hyperposterior(NamedTuple):
    """Arrays shaped (..., nodes, fleets).

    Attributes:
        theta, linked, covariance, loglik: The maximum with the grid's parameters held.
        integrated: The log-likelihood with the other parameters integrated out instead.
        log_mass: (fleets,): the logarithm of the sum that `weight` was divided by.
    """

    weight: np.ndarray
    theta: np.ndarray
    linked: np.ndarray
    covariance: np.ndarray
    loglik: np.ndarray
    integrated: np.ndarray
    log_mass: np.ndarray

    @property
    def nodes(self) -> Nodes:
        """What the systems' posteriors average over."""
        return Nodes(self.weight, self.linked, self.covariance)


#: (places, centre, sd) -> the grid of the fleets in those places, laid around `centre`.
Lay = Callable[[np.ndarray, np.ndarray, np.ndarray], Hyperposterior]
#: (working dispersion, mean count) -> a log-density.
Prior = Callable[[Array, np.ndarray], np.ndarray]


def dispersion_of(fitted: Fitted) -> tuple[Dispersion, int]:
    """The estimated dispersion, and its position among the parameters."""
    dispersion = fitted.spec.dispersion
    assert dispersion is not None
    return dispersion, fitted.parameters.position[dispersion.name]


def held_at(fitted: Fitted, fleets: np.ndarray, working: np.ndarray) -> Solution:
    """The maxima of these fleets with the dispersion held at these working values."""
    along = fitted.parameters.mask(dispersion_of(fitted)[0].name)
    start = np.where(along, working, fitted.solution.theta[:, fleets])
    return fitted.problem.climb(fleets, start, along)


def integrated_loglik(fitted: Fitted, maxima: Solution, held: np.ndarray) -> np.ndarray:
    """Laplace's approximation: add half the log-determinant of what was not `held`."""
    rows = np.flatnonzero(fitted.parameters.mask(*fitted.parameters.free) & ~held)
    with np.errstate(invalid="ignore"):
        matrices = np.moveaxis(maxima.linked_cov[np.ix_(rows, rows)], -1, 0)
        return maxima.loglik + np.linalg.slogdet(matrices)[1] / 2


def hyperposterior(fitted: Fitted, fleets: np.ndarray, count: int = NODES) -> Hyperposterior:
    """The grid of these fleets' dispersion, under the model's `Dispersion.log_prior`."""
    prior = dispersion_of(fitted)[0].log_prior
    return over_dispersion(
        fitted,
        fleets,
        lambda i, centre, sd: lay_dispersion(fitted, fleets[i], centre, sd, count, prior)[0],
    )


def over_dispersion(fitted: Fitted, fleets: np.ndarray, lay: Lay) -> Hyperposterior:
    """The grid that `lay` makes around the estimated dispersion."""
    (dispersion, i), systems = dispersion_of(fitted), fitted.problem.blocks.sizes[fleets]
    centre = fitted.solution.theta[i, fleets]
    if is_wide(fitted, fleets) and systems.min() > 2 * len(fitted.parameters):
        centre -= np.log1p(-len(fitted.parameters.free) / systems)  # REML's n / (n - p)
    sd = np.asarray(node_scale(fitted.solution.take(fleets), dispersion, i))
    return relaid(lay, i, centre, sd)


def is_wide(fitted: Fitted, fleets: np.ndarray) -> bool:
    """Whether these are large fleets with many effects, for which each node is costly."""
    blocks = fitted.problem.blocks
    return blocks.arrays[0].windows.covariates.many and blocks.sizes[fleets].min() > LARGE_FLEET


def relaid(lay: Lay, position: int, centre: np.ndarray, sd: np.ndarray) -> Hyperposterior:
    """The grid of one parameter, laid again wherever it missed the bulk of the posterior."""
    grid = lay(np.arange(len(centre)), centre, sd)
    for _ in range(3):
        missed, mean, spread = missed_bulk(grid.weight, grid.theta[position], centre, sd)
        again = np.flatnonzero(missed & np.isfinite(grid.log_mass))
        if not len(again):
            break
        centre[again], sd[again] = mean[again], spread[again]
        for whole, part in zip(grid, lay(again, centre[again], sd[again]), strict=True):
            whole[..., again] = part
    return grid


def lay_dispersion(
    fitted: Fitted, fleets: np.ndarray, centre: np.ndarray, sd: np.ndarray, count: int, prior: Prior
) -> tuple[Hyperposterior, np.ndarray]:
    """One grid of the dispersion, and the logarithm of each cell's prior mass."""
    dispersion, count = dispersion_of(fitted)[0], FEW_NODES if is_wide(fitted, fleets) else count
    working, log_width = map(np.asarray, lay_nodes(dispersion.span, centre, sd, count))
    along = fitted.parameters.mask(dispersion.name)
    start = np.where(along[..., None], working, fitted.solution.theta[:, None, fleets])
    log_prior = prior(working, fitted.solution.mean_count[fleets]) + log_width
    return weigh(fitted, fleets, start, along, log_prior), log_prior


def weigh(
    fitted: Fitted,
    fleets: np.ndarray,
    start: np.ndarray,
    held: np.ndarray,
    log_prior: np.ndarray,
    stopping: Stopping = _TO_THE_END,
) -> Hyperposterior:
    """Climb from each node of the (p, nodes, fleets) `start`, with the `held` parameters held."""
    size, count = start.shape[:2]
    found = fitted.problem.climb(
        np.tile(fleets, count), start.reshape(size, -1), held, stopping=stopping
    )
    parts = *found[:4], integrated_loglik(fitted, found, held), found.valid
    theta, linked, cov, loglik, integrated, valid = (
        x.reshape(*x.shape[:-1], count, -1) for x in parts
    )
    usable = valid & np.isfinite(integrated + log_prior)
    log_weight = np.where(usable, integrated + log_prior, -np.inf)
    # A node without a fit must not spread NaN.
    linked = np.where(usable, linked, fitted.solution.linked[:, None, fleets])
    cov[..., ~usable] = 0
    weight, theta = np.asarray(normalised(log_weight, usable)), np.where(usable, theta, start)
    return Hyperposterior(weight, theta, linked, cov, loglik, integrated, logsumexp(log_weight, 0))


def heights_of(
    fitted: Fitted, fleets: np.ndarray, grid: Hyperposterior, *, integrated: bool
) -> Heights:
    """The profile log-likelihood of these fleets' dispersion, or the `integrated` one."""
    dispersion, i = dispersion_of(fitted)
    along = fitted.parameters.mask(dispersion.name)

    def at(u: Array, places: Array) -> np.ndarray:
        held = held_at(fitted, fleets[places], np.asarray(u))
        return integrated_loglik(fitted, held, along) if integrated else held.loglik

    every, sd = np.arange(len(fleets)), node_scale(fitted.solution.take(fleets), dispersion, i)
    at_nodes = grid.integrated if integrated else grid.loglik
    return Heights(grid.theta[i], at_nodes, at(every * 0.0, every), at, sd)


def dispersion_profile(
    fitted: Fitted, fleets: np.ndarray, grid: Hyperposterior, z: float
) -> np.ndarray:
    """The (2, fleets) working values at which the signed root of the deviance is z.

    A ridge of the likelihood can outrun floating point. The fall of a climb that failed there is no
    evidence, so the limit is then infinite.
    """
    heights = heights_of(fitted, fleets, grid, integrated=False)
    ends = np.array(profile_range(heights, fitted.solution.loglik[fleets], z))
    far = np.flatnonzero(np.isfinite(ends[1]) & (ends[1] > _FAR))
    if len(far):
        failed = held_at(fitted, fleets[far], ends[1, far]).status == Status.NOT_CONVERGED
        ends[1, far[failed]] = np.inf
    return ends
