"""The posterior of the failures that a whole fleet expects."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxpeb.models.interface.posterior import Counts, FutureCounts
from jaxpeb.numerics.distributions.mixture import Mixture
from jaxpeb.numerics.sampling.lattice import lattice, log_gamma_quantile
from jaxpeb.numerics.types import Array, namespace

# The draws of a total. With n of them, a tail of 0.025 has the standard error
# sqrt(0.025 x 0.975 / n), which is 0.0012 for the most and 0.0024 for the fewest.
_MOST_DRAWS = 2**14
_FEWEST_DRAWS = 2**12
_VARIATES = 2**19  # Draws times systems, between those two: 4 MB of doubles.
_DRAWS_IN_A_STUDY = 2**10  # An error of 0.005 for one fleet, which averages out over the fleets.
# A simulation takes time in proportion to the systems, while three moments describe their sum ever
# better. This is a round choice between the two.
_MOST_SIMULATED_SYSTEMS = 500
# Draws are pooled into bins, so that a quantile of the count is cheap. A round choice: the widest
# bin holds 0.6% of the draws, and those in the tails far less.
_BINS = 256

ONE_GAMMA_TOLERANCE = 1e-9  # Room for the rounding of sums over the systems.
_LARGEST_MEAN = 1e90  # Its cube does not overflow.
_TINY = 1e-300  # Stands for a weight of 0 in a division.


class _Sums(NamedTuple):
    """Each fleet's sum over its systems, at each node. The arrays are (nodes, fleets).

    Attributes:
        relative_variance: The variance over the squared mean, from the systems' own uncertainty.
        shared: The same from the uncertainty that they share.
        skew_ratio: The third cumulant, over that of a gamma with the same mean and variance. It is
            1 for a sum of gammas of one scale, and is not allowed below that.
    """

    weight: np.ndarray
    mean: np.ndarray
    relative_variance: np.ndarray
    shared: np.ndarray
    skew_ratio: np.ndarray


def fleet_totals(
    counts: FutureCounts, sizes: np.ndarray, seeds: np.ndarray | None = None
) -> Counts:
    """The posterior of each fleet's sum of `counts`, as if each fleet were one system.

    Gammas of one scale add up to a gamma. Other sums are simulated, with the same draws at every
    horizon, so that a longer one never gives fewer failures. Large fleets get three moments.

    Args:
        sizes: (fleets,): their numbers of systems.
        seeds: In a study, one for each fleet, which then takes fewer draws.
    """
    if counts.totals is not None:
        return counts.totals
    if counts.site_counts is not None:  # It is then the sites that are independent.
        sizes = counts.site_counts
    first = np.cumsum(sizes) - sizes
    if sizes.max() > _MOST_SIMULATED_SYSTEMS:
        return _two_gammas(_sums(counts.independent, first, counts.shared))

    runs = list(counts.independent)
    sums = _sums(runs, first, counts.shared)
    relative_variance = sums.relative_variance + sums.shared
    one_gamma = Mixture(sums.weight[:, None], sums.mean[:, None], relative_variance[:, None])
    simulated = _not_one_gamma(runs, sums)
    if not len(simulated):
        return one_gamma

    # Bins stand in for the nodes of those fleets, each as a single point.
    more_nodes = [(0, max(_BINS - len(sums.mean), 0)), (0, 0), (0, 0)]
    arrays = (one_gamma.weight, one_gamma.mean, one_gamma.relative_variance)
    table = np.array([np.pad(array, more_nodes) for array in arrays])
    table[..., simulated] = 0
    weight, mean, relative_variance = table
    for i in simulated:
        own_runs = _systems_between(runs, first[i], first[i] + sizes[i])
        seed = None if seeds is None else seeds[i]
        draws = _draw_total(own_runs, sums.weight[:, i], sums.shared[:, i], seed)
        weight[:_BINS, 0, i], mean[:_BINS, 0, i] = _binned(draws)
    return Mixture(weight, mean, relative_variance)


def _sums(runs: Iterable[Mixture], first: np.ndarray, shared: np.ndarray) -> _Sums:
    """Add the cumulants of the systems, of which each fleet begins at its entry of `first`."""
    weight, *cumulants = np.concatenate([_cumulants(run) for run in runs], axis=-1)
    mean, variance, third = np.add.reduceat(cumulants, first, axis=-1)
    with np.errstate(all="ignore"):
        # Dividing step by step cannot overflow.
        relative_variance = np.nan_to_num(variance / mean / mean)
        relative_third = third / mean / mean / mean
        skew_ratio = np.fmax(relative_third / (2 * relative_variance**2), 1)
        skew_ratio = np.where(relative_variance > 0, skew_ratio, 1)
    shared = shared + np.zeros_like(mean)
    return _Sums(weight[:, first], mean, relative_variance, shared, skew_ratio)


def _cumulants(run: Mixture) -> np.ndarray:
    """Each node's weight and first three cumulants, shaped (4, nodes, systems).

    A gamma of mean m and relative variance v has the cumulants m, m^2 v and 2 m^3 v^2.
    """
    weight = np.broadcast_to(run.weight, run.mean.shape)
    node_weight = weight.sum(axis=1)
    share = weight / np.maximum(node_weight, _TINY)[:, None]
    part_mean = np.where(share > 0, np.minimum(run.mean, _LARGEST_MEAN), 0)
    part_variance = part_mean**2 * run.relative_variance
    part_third = 2 * part_mean * part_variance * run.relative_variance

    mean = (share * part_mean).sum(axis=1)
    gap = part_mean - mean[:, None]
    variance = (share * (part_variance + gap**2)).sum(axis=1)
    third = (share * (part_third + 3 * gap * part_variance + gap**3)).sum(axis=1)
    return np.array([node_weight, mean, variance, third])


def _not_one_gamma(runs: list[Mixture], sums: _Sums) -> np.ndarray:
    """The fleets whose sum is, at some node, not that of gammas of one scale."""
    if any(run.table is not None or run.mean.shape[1] > 1 for run in runs):
        return np.arange(sums.mean.shape[-1])
    unequal_scales = sums.skew_ratio > 1 + ONE_GAMMA_TOLERANCE
    return np.flatnonzero(unequal_scales.any(axis=0))


def two_variances(skew_ratio: Array) -> tuple[Array, Array]:
    """The (2, ...) shares of two gammas of one mean, and their variances over the mixture's.

    Relative variances v r and v / r, at odds of 1 to r, have the mean v and the mean square
    (r - 1 + 1 / r) v^2. So r solves r - 1 + 1 / r = `skew_ratio`.
    """
    xp = namespace(skew_ratio)
    half = (skew_ratio + 1) / 2
    r = half + xp.sqrt(half**2 - 1)
    return xp.stack([xp.ones_like(r), r]) / (1 + r), xp.stack([r, 1 / r])


def _two_gammas(sums: _Sums) -> Mixture:
    """At each node, two gammas whose mixture has the three cumulants of the sum."""
    shares, ratios = (np.swapaxes(x, 0, 1) for x in two_variances(sums.skew_ratio))
    own_variance = sums.relative_variance[:, None] * ratios
    return Mixture(
        weight=sums.weight[:, None] * shares,
        mean=np.repeat(sums.mean[:, None], 2, axis=1),
        relative_variance=own_variance + sums.shared[:, None],
    )


def _systems_between(runs: list[Mixture], low: int, high: int) -> list[Mixture]:
    """The systems from `low` up to `high`, out of runs of systems."""
    taken = []
    start = 0
    for run in runs:
        stop = start + run.systems
        if start < high and low < stop:
            taken.append(run.take(np.arange(max(low, start), min(high, stop)) - start))
        start = stop
    return taken


def _draw_total(
    runs: list[Mixture], weight: np.ndarray, shared: np.ndarray, seed: int | None
) -> np.ndarray:
    """Draws of one fleet's sum: a node, each system at that node, and a factor that they share.

    `weight` and `shared` are (nodes,). The node and the shared factor come from a lattice.
    """
    if seed is None:
        systems = sum(run.systems for run in runs)
        padded_systems = 2 ** (systems - 1).bit_length()  # the next power of two
        count = int(np.clip(_VARIATES // padded_systems, _FEWEST_DRAWS, _MOST_DRAWS))
    else:
        count = _DRAWS_IN_A_STUDY
    generator = np.random.default_rng(seed or 0)
    for_node, for_factor = lattice(count, 2)
    nodes = np.searchsorted(np.cumsum(weight), for_node * weight.sum())
    total = sum(run.sample(generator, nodes).sum(axis=1) for run in runs)
    return total * np.exp(log_gamma_quantile(shared[nodes], ndtri(for_factor)))


def _binned(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and means of `_BINS` bins, which are finer in the tails. None is empty."""
    steps = np.arange(_BINS + 1)
    share_below = np.sin(steps / _BINS * np.pi / 2) ** 2
    edges = steps + (share_below * (len(draws) - _BINS)).round().astype(int)
    sizes = np.diff(edges)
    return sizes / len(draws), np.add.reduceat(np.sort(draws), edges[:-1]) / sizes
