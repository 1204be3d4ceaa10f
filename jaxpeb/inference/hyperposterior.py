"""The posterior of the dispersion on a grid, with the other parameters normal at each node.

The model's `Dispersion` gives the prior. The other linked parameters have flat priors, and
Laplace's method integrates them.
"""

from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.integration import (
    NODES,
    Heights,
    lay_nodes,
    missed_bulk,
    node_scale,
    normalised,
)
from jaxpeb.models.interface import Dispersion
from jaxpeb.models.posterior import Nodes
from jaxpeb.numerics.types import Array

# So many systems pin the dispersion down, and its posterior is nearly normal.
LARGE_FLEET, FEW_NODES = 2000, 9


class Hyperposterior(NamedTuple):
    """Arrays shaped (..., nodes, fleets).

    Attributes:
        working: The dispersion's working value.
        loglik: The likelihood's maximum with that held.
        integrated: The log-likelihood with the other parameters integrated out instead.
    """

    weight: np.ndarray
    linked: np.ndarray
    covariance: np.ndarray
    working: np.ndarray
    loglik: np.ndarray
    integrated: np.ndarray

    @property
    def nodes(self) -> Nodes:
        """What the systems' posteriors average over."""
        return Nodes(self.weight, self.linked, self.covariance)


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


def integrated_loglik(fitted: Fitted, held: Solution) -> np.ndarray:
    """Laplace's approximation: add half the log-determinant of the others' covariance."""
    others = set(fitted.parameters.free) - {dispersion_of(fitted)[0].name}
    rows = np.flatnonzero(fitted.parameters.mask(*others))
    with np.errstate(invalid="ignore"):
        matrices = np.moveaxis(held.linked_cov[np.ix_(rows, rows)], -1, 0)
        return held.loglik + np.linalg.slogdet(matrices)[1] / 2


def hyperposterior(fitted: Fitted, fleets: np.ndarray, count: int = NODES) -> Hyperposterior:
    """The grid for these fleets. It is laid again wherever it missed the bulk of the posterior."""
    blocks = fitted.problem.blocks
    centre = fitted.solution.theta[dispersion_of(fitted)[1], fleets]
    if blocks.arrays[0].windows.covariates.many:
        systems = blocks.sizes[fleets]
        count = FEW_NODES if systems.min() > LARGE_FLEET else count
        if systems.min() > max(LARGE_FLEET, 2 * len(fitted.parameters)):
            centre -= np.log1p(-len(fitted.parameters.free) / systems)  # REML's n / (n - p)
    sd = np.asarray(node_scale(fitted.solution, *dispersion_of(fitted)))[fleets]
    grid = _lay(fitted, fleets, centre, sd, count)
    for _ in range(3):
        missed, mean, spread = missed_bulk(grid.weight, grid.working, centre, sd)
        if not missed.any():
            break
        centre[missed], sd[missed] = mean[missed], spread[missed]
        again = _lay(fitted, fleets[missed], centre[missed], sd[missed], count)
        for whole, part in zip(grid, again, strict=True):
            whole[..., missed] = part
    return grid


def heights_of(
    fitted: Fitted, fleets: np.ndarray, grid: Hyperposterior, *, integrated: bool
) -> Heights:
    """The profile log-likelihood of these fleets' dispersion, or the `integrated` one."""

    def at(u: Array, places: Array) -> np.ndarray:
        held = held_at(fitted, fleets[places], np.asarray(u))
        return integrated_loglik(fitted, held) if integrated else held.loglik

    every, sd = np.arange(len(fleets)), node_scale(fitted.solution, *dispersion_of(fitted))[fleets]
    return Heights(
        grid.working, grid.integrated if integrated else grid.loglik, at(every * 0.0, every), at, sd
    )


def _lay(
    fitted: Fitted, fleets: np.ndarray, centre: np.ndarray, sd: Array, count: int
) -> Hyperposterior:
    dispersion = dispersion_of(fitted)[0]
    working, log_width = map(np.asarray, lay_nodes(dispersion, centre, sd, count))
    held = held_at(fitted, np.tile(fleets, count), working.ravel())
    parts = held.linked, held.linked_cov, held.loglik, integrated_loglik(fitted, held), held.valid
    linked, cov, loglik, integrated, valid = (x.reshape(*x.shape[:-1], count, -1) for x in parts)
    log_prior = dispersion.log_prior(working, fitted.solution.mean_count[fleets])
    weight, usable = (
        normalised(integrated + log_prior + log_width, valid),
        valid & np.isfinite(integrated),
    )
    # A node without a fit must not spread NaN.
    linked = np.where(usable, linked, fitted.solution.linked[:, None, fleets])
    cov[..., ~usable] = 0
    return Hyperposterior(np.asarray(weight), linked, cov, working, loglik, integrated)
