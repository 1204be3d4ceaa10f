"""The profile likelihood of q, which has two bounds and often several maxima."""

import numpy as np

from jaxpeb.estimation.problem import Fitted
from jaxpeb.inference.integration import signed_root
from jaxpeb.numerics.roots import rising_root

#: The values at which it is traced: even in the middle, and logarithmic towards both bounds.
Q_VALUES = np.concatenate(
    [
        [0],
        np.geomspace(1e-7, 0.05, 14),
        np.linspace(0.1, 0.9, 12),
        1 - np.geomspace(0.05, 0.002, 4),
        [1],
    ]
)


def profile_heights(fitted: Fitted, fleets: np.ndarray, name: str, q: np.ndarray) -> np.ndarray:
    """The log-likelihood of each of `fleets` with this parameter held at its entry of `q`."""
    along = fitted.parameters.mask(name)
    found = fitted.problem.climb(
        fleets, np.where(along, q, fitted.solution.theta[:, fleets]), along
    )
    return found.loglik


def repair_limits(fitted: Fitted, fleets: np.ndarray, name: str, z: float) -> np.ndarray:
    """The (2, fleets) least and greatest values at which the signed root is below z."""
    top, count = fitted.solution.loglik[fleets], len(fleets)
    estimate = fitted.solution.theta[fitted.parameters.position[name], fleets]
    grid = np.repeat(Q_VALUES[:, None], count, axis=1)
    heights = profile_heights(fitted, np.tile(fleets, len(grid)), name, grid.ravel()).reshape(
        grid.shape
    )
    # Only the unbounded likelihood of tied failures stands above the maximum.
    spike = np.flip(np.cumsum(np.flip(heights > top + 1e-3, 0), 0), 0) > 0
    inside = (signed_root(top - heights) < z) & ~spike
    inner = np.concatenate(
        [np.where(inside, grid, estimate).min(axis=0), np.where(inside, grid, estimate).max(axis=0)]
    )
    inner = np.concatenate(
        [np.minimum(inner[:count], estimate), np.maximum(inner[count:], estimate)]
    )
    below, above = (
        np.searchsorted(Q_VALUES, inner[:count]) - 1,
        np.searchsorted(Q_VALUES, inner[count:], "right"),
    )
    outer, fleet = (
        Q_VALUES[np.clip(np.append(below, above), 0, len(grid) - 1)],
        np.tile(np.arange(count), 2),
    )

    def excess(share: np.ndarray, i: np.ndarray) -> np.ndarray:
        q = inner[i] + share * (outer[i] - inner[i])
        drop = top[fleet[i]] - profile_heights(fitted, fleets[fleet[i]], name, q)
        return np.asarray(signed_root(drop)) - z

    start = np.where(inner == outer, np.nan, 0.5)
    share = rising_root(excess, start, np.full(2 * count, 0.2), limits=(0, 1), tolerance=1e-6)
    return np.array(inner + np.nan_to_num(share) * (outer - inner)).reshape(2, count)
