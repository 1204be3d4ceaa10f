"""The posterior of the dispersion on a grid, with the other parameters normal at each node.

The model's `Dispersion` gives the prior. The other linked parameters have flat priors, and
Laplace's method integrates them.
"""

from typing import NamedTuple

import numpy as np

from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.solution import Solution
from jaxpeb.models.interface import Dispersion
from jaxpeb.models.posterior import Nodes

NODES = 24  # With these, limits are within about 0.1% of those of a dense grid.
# So many systems pin the dispersion down, and its posterior is nearly normal.
LARGE_FLEET, FEW_NODES = 2000, 9
_WIDTH = 12.0  # in standard errors, which a skewed posterior needs
_LARGEST_SD = 20.0  # A flat likelihood has a huge one, but the prior's tail ends sooner.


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


def working_sd(fitted: Fitted) -> np.ndarray:
    """The standard error of the working dispersion, from the expected information at its bound."""
    (dispersion, i), solution = dispersion_of(fitted), fitted.solution
    with np.errstate(invalid="ignore"):
        slope = dispersion.slope(solution.linked[i], solution.mean_count)
        sd = np.sqrt(solution.linked_cov[i, i]) / slope
    return np.where(sd > 0, sd, solution.null_sd)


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
        systems = blocks.collect(lambda arrays: arrays.systems)[fleets]
        count = FEW_NODES if systems.min() > LARGE_FLEET else count
        if systems.min() > max(LARGE_FLEET, 2 * len(fitted.parameters)):
            centre -= np.log1p(-len(fitted.parameters.free) / systems)  # REML's n / (n - p)
    sd = np.minimum(working_sd(fitted)[fleets], _LARGEST_SD)
    grid = _lay(fitted, fleets, centre, sd, count)
    for _ in range(3):
        mean = (grid.weight * grid.working).sum(axis=0)
        spread = np.sqrt((grid.weight * (grid.working - mean) ** 2).sum(axis=0))
        missed = np.flatnonzero(
            (spread < sd / 3) | (abs(mean - centre) > 2 * spread) | (spread > 2.5 * sd)
        )
        if not len(missed):
            break
        centre[missed], sd[missed] = mean[missed], np.maximum(spread, sd / 6)[missed]
        again = _lay(fitted, fleets[missed], centre[missed], sd[missed], count)
        for whole, part in zip(grid, again, strict=True):
            whole[..., missed] = part
    return grid


def _lay(
    fitted: Fitted, fleets: np.ndarray, centre: np.ndarray, sd: np.ndarray, count: int
) -> Hyperposterior:
    """Cells that are even in asinh((u - centre) / sd): fine in the middle, with long tails."""
    dispersion, width = dispersion_of(fitted)[0], _WIDTH * (count / NODES) ** 0.7
    ends = np.arcsinh(np.clip([(limit - centre) / sd for limit in dispersion.span], -width, width))
    t = np.linspace(ends[0], ends[1], 2 * count + 1)[1::2]
    working = centre + sd * np.sinh(t)
    held = held_at(fitted, np.tile(fleets, count), working.ravel())
    parts = held.linked, held.linked_cov, held.loglik, integrated_loglik(fitted, held), held.valid
    linked, cov, loglik, integrated, valid = (x.reshape(*x.shape[:-1], count, -1) for x in parts)

    log_prior = dispersion.log_prior(working, fitted.solution.mean_count[fleets])
    log_weight = integrated + log_prior + np.log(np.cosh(t))
    usable = valid & np.isfinite(log_weight)
    log_weight = np.where(usable, log_weight, -1e300)
    weight = np.exp(log_weight - log_weight.max(axis=0))
    # A node without a fit has no weight, but must not spread NaN either.
    linked = np.where(usable, linked, fitted.solution.linked[:, None, fleets])
    cov[..., ~usable] = 0
    return Hyperposterior(weight / weight.sum(axis=0), linked, cov, working, loglik, integrated)
