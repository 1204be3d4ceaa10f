"""The posterior of the failures that a whole fleet expects."""

import numpy as np
from scipy.special import ndtri

from jaxpeb.models.interface.posterior import Counts, FutureCounts
from jaxpeb.numerics.distributions.mixture import Mixture
from jaxpeb.numerics.sampling.lattice import lattice, log_gamma_quantile

# The draws of a total: fewer for more systems, and an error of 0.001 to 0.002 in a tail of 0.025.
_DRAWS, _VARIATES, _FEW_DRAWS = (2**12, 2**14), 2**19, 2**10
_MOST_SIMULATED = 500  # systems; the sum of more is described by three moments
_BINS = 256


def fleet_totals(
    outlook: FutureCounts, sizes: np.ndarray, seeds: np.ndarray | None = None
) -> Counts:
    """One entry for each fleet of `outlook`, which has these `sizes`.

    Gammas of one scale add up to a gamma. Other sums are simulated, with the same draws at every
    horizon, so that a longer one never gives fewer failures. Studies give each fleet one of
    `seeds` and fewer draws, whose errors then average out.
    """
    if outlook.totals is not None:
        return outlook.totals
    first, simulated = np.cumsum(sizes) - sizes, sizes.max() <= _MOST_SIMULATED
    parts = list(outlook.independent) if simulated else outlook.independent
    weight, *moments = np.concatenate([_cumulants(part) for part in parts], axis=-1)
    mean, variance, third = np.add.reduceat(moments, first, axis=-1)
    shared = outlook.shared + np.zeros_like(mean)
    with np.errstate(all="ignore"):
        relative = np.nan_to_num(variance / mean / mean)
        excess = np.where(
            relative > 0, np.fmax(third / mean / mean / mean / (2 * relative**2), 1), 1
        )
    if not simulated:
        return _two_gammas(weight[:, first], mean, relative, excess, shared)
    whole = Mixture(weight[:, None, first], mean[:, None], (relative + shared)[:, None])
    gammas = all(part.table is None and part.mean.shape[1] == 1 for part in parts)
    unequal = np.flatnonzero(((excess > 1 + 1e-9) | (not gammas)).any(axis=0))
    if not len(unequal):
        return whole
    spare = [(0, max(_BINS - len(mean), 0)), (0, 0), (0, 0)]
    table = np.array(
        [np.pad(x, spare) for x in (whole.weight, whole.mean, whole.relative_variance)]
    )
    table[..., unequal] = 0
    for i in unequal:
        own = _between(list(parts), first[i], first[i] + sizes[i])
        table[:2, :_BINS, 0, i] = _simulated(
            own, weight[:, first[i]], shared[:, i], None if seeds is None else seeds[i]
        )
    return Mixture(*table)


def _cumulants(part: Mixture) -> np.ndarray:
    """Each node's weight and first three cumulants, shaped (4, nodes, systems)."""
    weight = np.broadcast_to(part.weight, part.mean.shape)
    total = weight.sum(axis=1)
    within = weight / np.maximum(total, 1e-300)[:, None]
    values = np.where(within > 0, np.minimum(part.mean, 1e90), 0)
    mean, variance = (within * values).sum(axis=1), values**2 * part.relative_variance
    gap = values - mean[:, None]
    third = 2 * values * variance * part.relative_variance + 3 * gap * variance + gap**3
    return np.array([total, mean, *((within * x).sum(axis=1) for x in (variance + gap**2, third))])


def _two_gammas(
    weight: np.ndarray,
    mean: np.ndarray,
    relative: np.ndarray,
    excess: np.ndarray,
    shared: np.ndarray,
) -> Mixture:
    """At each node, a pair with `excess` times the third cumulant of one gamma."""
    # Relative variances v r and v / r, at odds of 1 to r, have the mean square (r - 1 + 1 / r) v^2.
    half = (excess + 1) / 2
    ratio = (half + np.sqrt(half**2 - 1))[:, None]
    odds = np.concatenate([np.ones_like(ratio), ratio], axis=1) / (1 + ratio)
    spread = relative[:, None] * np.concatenate([ratio, 1 / ratio], axis=1) + shared[:, None]
    return Mixture(weight[:, None] * odds, mean[:, None] + 0 * odds, spread)


def _between(parts: list[Mixture], low: int, high: int) -> list[Mixture]:
    """The systems from `low` to `high`, out of runs of systems."""
    ends = np.cumsum([0, *(part.mean.shape[-1] for part in parts)])
    return [
        part.take(np.arange(max(low, a), min(high, b)) - a)
        for part, a, b in zip(parts, ends, ends[1:], strict=False)
        if a < high and low < b
    ]


def _simulated(
    parts: list[Mixture], weight: np.ndarray, shared: np.ndarray, seed: int | None
) -> np.ndarray:
    """The weights and means of `_BINS` bins of one fleet's draws, which are finer in the tails."""
    systems = sum(part.mean.shape[-1] for part in parts)
    draws = (
        int(np.clip(_VARIATES >> (systems - 1).bit_length(), *_DRAWS))
        if seed is None
        else _FEW_DRAWS
    )
    generator, u = np.random.default_rng(seed or 0), lattice(draws, 2)
    nodes = np.searchsorted(np.cumsum(weight), u[0] * weight.sum())
    total = sum(part.sample(generator, nodes).sum(axis=1) for part in parts)
    total = np.sort(total * np.exp(log_gamma_quantile(shared[nodes], ndtri(u[1]))))
    steps = np.arange(_BINS + 1)
    edges = steps + (np.sin(steps / _BINS * np.pi / 2) ** 2 * (draws - _BINS)).round().astype(int)
    return np.array([np.diff(edges) / draws, np.add.reduceat(total, edges[:-1]) / np.diff(edges)])
