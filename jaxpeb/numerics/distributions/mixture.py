"""Each system's posterior for a rate or an expected count, mixed over hyperparameter nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from jaxpeb.numerics.calculus.roots import first_whole, rising_root
from jaxpeb.numerics.distributions.tabulation import DensityGrid, pooled

LARGEST_SHAPE = 1e12  # Stands for a single point; SciPy loses its accuracy beyond.
_LARGEST_MEAN = 1e100  # Stands for a mean that overflowed, at a node far out in the tail.
# The logarithms of about the least and the largest float64.
_LEAST_LOG = -740
_LARGEST_LOG = 700
_SCORE_TOLERANCE = 1e-7  # A quantile's error, in standard deviations if the mixture were normal.

# Below this count, adding up the probabilities is faster than the distribution function. It is a
# round choice: one step of the sum costs about a hundredth of that function.
_SUMMED_COUNTS = 256
# A Gauss-Hermite rule, used only where its integrand is smooth. Its size is a round choice.
_SCORES, _SCORE_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
# A bin becomes a gamma of at most this relative variance, so that the wide bins of the far tails
# spill nothing into the middle. A round choice.
_WIDEST_BIN = 0.01

#: (n, P(K <= n), the places of those systems among all that are summed) -> which must go on.
_Continues = Callable[[int, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Mixture:
    """For each system, a positive quantity X whose distribution is a weighted sum of parts.

    The methods named `count_...` are about a count K that is Poisson with the mean X. Methods that
    take `systems` work on those alone, with one entry of their other argument for each.

    Attributes:
        weight: It broadcasts to (nodes, parts, systems), and adds up to 1 for each system. The
            weights of a node's parts add up to the same for every system.
        mean: (nodes, parts, systems).
        relative_variance: (nodes, parts, systems): the variance over the squared mean.
        table: The density of log X in each part, of which a node then has one. Without a table,
            each part is a gamma.
    """

    weight: np.ndarray
    mean: np.ndarray
    relative_variance: np.ndarray
    table: DensityGrid | None = None

    @cached_property
    def shape(self) -> np.ndarray:
        """The shapes of the gammas."""
        return 1 / np.fmax(self.relative_variance, 1 / LARGEST_SHAPE)

    @property
    def systems(self) -> int:
        """How many there are."""
        return self.mean.shape[-1]

    def take(self, systems: np.ndarray) -> "Mixture":
        """These systems."""
        return Mixture(
            self._weights[..., systems],
            self.mean[..., systems],
            self.relative_variance[..., systems],
            None if self.table is None else self.table.take(systems),
        )

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each system's mean and standard deviation, by the law of total variance."""
        mean = self._mix(self.mean)
        with np.errstate(all="ignore"):
            ratio = self.mean / mean
            relative_variance = self._mix(ratio**2 * self.relative_variance + (ratio - 1) ** 2)
        return mean, np.where(mean > 0, mean * np.sqrt(relative_variance), mean)

    def cdf(self, log_x: np.ndarray, systems: np.ndarray) -> np.ndarray:
        """P(log X <= log_x)."""
        if self.table is not None:
            (parts,) = self.table.take(systems).cdf(log_x[None, None, None])
            return self._mix(parts, systems)
        shape = self.shape[..., systems]
        with np.errstate(divide="ignore", over="ignore"):
            scaled = shape * np.exp(log_x - np.log(self.mean[..., systems]))
        return self._mix(special.gammainc(shape, scaled), systems)

    def quantile(self, probability: float) -> np.ndarray:
        """Each system's quantile. Systems with one and the same posterior are solved once."""
        # Sums with irrational multipliers, which differ between any two posteriors in practice.
        multipliers = np.sqrt(np.arange(2, self._components + 2)).reshape(*self.mean.shape[:2], 1)
        fingerprints = [self._mix(multipliers * x) for x in (self.mean, self.relative_variance)]
        _, first, same = np.unique(fingerprints, axis=1, return_index=True, return_inverse=True)
        distinct = self.take(first)
        return distinct._quantile(probability)[same.ravel()]  # noqa: SLF001 (its own class)

    def _quantile(self, probability: float) -> np.ndarray:
        """The root in log x, from the quantile of the heaviest part taken as a gamma."""
        heaviest = np.argmax(self._weights.reshape(-1, self.systems), axis=0)[None]

        def of_heaviest(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values.reshape(-1, values.shape[-1]), heaviest, axis=0)[0]

        mean = of_heaviest(self.mean)
        shape = of_heaviest(self.shape)
        of_gamma = mean * special.gammaincinv(shape, probability) / shape
        guess = np.where(of_heaviest(self.relative_variance) > 0, of_gamma, mean)
        if self.table is None and self._components == 1:
            return guess
        wanted = special.ndtri(probability)

        def excess(log_x: np.ndarray, systems: np.ndarray) -> np.ndarray:
            return _normal_score(self.cdf(log_x, systems)) - wanted

        # The start and the step decide only the number of rounds, and their limits are round ones.
        with np.errstate(divide="ignore", invalid="ignore"):
            start = np.log(np.maximum(guess, mean * 1e-6))  # A small shape's quantile may be 0.
            overall_mean, deviation = self.moments()
            step = np.clip(np.nan_to_num(deviation / overall_mean, nan=1), 1e-9, 2) / 4
        limits = (_LEAST_LOG, _LARGEST_LOG)
        return np.exp(rising_root(excess, start, step, limits=limits, tolerance=_SCORE_TOLERANCE))

    def count_cdf(self, k: np.ndarray, systems: np.ndarray) -> np.ndarray:
        """P(K <= k)."""
        if self._binned is not None:
            return self._binned.count_cdf(k, systems)
        if self.table is not None:
            return self._mix(_tabulated_count_cdf(self.table.take(systems), k), systems)
        small = k < _SUMMED_COUNTS
        below = np.empty(len(k))
        below[small] = self._count_cdf_by_sums(k[small], systems[small])
        below[~small] = self._count_cdf_by_beta(k[~small], systems[~small])
        return below

    def _count_cdf_by_sums(self, k: np.ndarray, systems: np.ndarray) -> np.ndarray:
        sums = self._count_sums(systems, lambda n, _, live: k[live] > n)
        return sums[k.astype(int), np.arange(len(k))]

    def _count_cdf_by_beta(self, k: np.ndarray, systems: np.ndarray) -> np.ndarray:
        """A gamma's count is negative binomial, whose distribution is an incomplete beta."""
        shape = self.shape[..., systems]
        mean = self._finite_mean[..., systems]
        return self._mix(special.betaincc(k + 1, shape, mean / (shape + mean)), systems)

    def count_quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        """(probabilities, systems): the least k with P(K <= k) of at least each probability."""
        if self._binned is not None:
            return self._binned.count_quantiles(probabilities)
        wanted = np.array(probabilities)
        found = np.full((len(wanted), self.systems), np.nan)
        if self.table is None:
            # Sums are tried where enough weight lies on small means for them to reach a quantile.
            small = np.flatnonzero(self._mix(self.mean < _SUMMED_COUNTS) > wanted.min() / 2)
            sums = self._count_sums(small, lambda _, below, __: below < wanted.max())
            reached = sums >= wanted[:, None, None]
            found[:, small] = np.where(reached.any(axis=1), reached.argmax(axis=1), np.nan)
        rows, systems = np.nonzero(np.isnan(found))
        if len(rows):
            found[rows, systems] = self._count_quantiles_by_search(wanted[rows], systems)
        return found

    def _count_sums(self, systems: np.ndarray, continues: _Continues) -> np.ndarray:
        """(counts, systems): P(K <= n) for n = 0, 1, ..., for at least as long as each `continues`.

        Later entries may be NaN. A part's count is negative binomial, so with
        p = mean / (shape + mean),

            P(0) = (1 - p)^shape,    P(n + 1) = P(n) (shape + n) p / (n + 1).
        """

        def by_system(values: np.ndarray) -> np.ndarray:
            return values[..., systems].reshape(values[..., 0].size, -1).T.copy()

        shape = by_system(self.shape)
        mean = by_system(self._finite_mean)
        p = mean / (shape + mean)
        mass = by_system(self._weights) * np.exp(-shape * np.log1p(mean / shape))
        numerator = shape * p  # (shape + n) p

        sums = np.full((_SUMMED_COUNTS, len(systems)), np.nan)
        below = np.zeros(len(systems))
        live = np.arange(len(systems))
        for n in range(_SUMMED_COUNTS):
            below = below + mass.sum(axis=1)
            sums[n, live] = below
            more = continues(n, below, live)
            if not more.any():
                break
            if 2 * more.sum() < len(live):  # Dropping systems costs a copy, so wait for half.
                live = live[more]
                below = below[more]
                mass, numerator, p = (x[more] for x in (mass, numerator, p))
            mass *= numerator
            mass *= 1 / (n + 1)
            numerator += p
        return sums[: n + 1]

    def _count_quantiles_by_search(
        self, probability: np.ndarray, systems: np.ndarray
    ) -> np.ndarray:
        def reached(k: np.ndarray, i: np.ndarray) -> np.ndarray:
            return ~(self.count_cdf(k, systems[i]) < probability[i])  # NaN ends the search too.

        return first_whole(reached, self._rough_count_quantiles(probability, systems))

    def _rough_count_quantiles(self, probability: np.ndarray, systems: np.ndarray) -> np.ndarray:
        """Where to start that search, by Wilson and Hilferty's (1931) approximation.

        In each part, (K / mean)^(1/3) is taken as normal with the mean 1 - s^2 and the standard
        deviation s, which is a third of K's coefficient of variation. The limits and the tolerance
        here are round choices, and cannot move the quantile that the search finds.
        """
        mean = np.maximum(self._finite_mean[..., systems], 1e-9)
        s = np.sqrt(np.minimum(1 / mean + 1 / self.shape[..., systems], 4)) / 3
        slope = 1 / (np.cbrt(mean) * s)
        intercept = s - 1 / s
        wanted = special.ndtri(probability)

        def excess(log_k: np.ndarray, i: np.ndarray) -> np.ndarray:
            parts = special.ndtr(np.exp(log_k / 3) * slope[..., i] + intercept[..., i])
            return _normal_score(self._mix(parts, systems[i])) - wanted[i]

        start = self._mix(np.log(mean), systems)
        step = np.full_like(start, 0.1)
        return np.exp(rising_root(excess, start, step, limits=(-3, 35), tolerance=1e-3))

    def sample(self, generator: np.random.Generator, nodes: np.ndarray) -> np.ndarray:
        """A (draws, systems) sample of X, with each draw at its node of the sorted `nodes`."""
        if self.table is not None:
            return np.exp(_sample_table(generator, self.table, nodes))
        _, parts, systems = self.mean.shape
        if parts > 1:
            part = choose_parts(generator, self._weights, nodes)
        else:
            part = np.zeros((len(nodes), systems), int)
        chosen = (nodes[:, None], part, np.arange(systems))
        shape = self.shape[chosen]
        return generator.gamma(shape) / shape * self.mean[chosen]

    @property
    def _components(self) -> int:
        """The number of parts at all nodes together."""
        return self.mean[..., 0].size

    @property
    def _weights(self) -> np.ndarray:
        return np.broadcast_to(self.weight, self.mean.shape)

    @cached_property
    def _finite_mean(self) -> np.ndarray:
        return np.fmin(self.mean, _LARGEST_MEAN)

    @cached_property
    def _binned(self) -> "Mixture | None":
        """Tables at several nodes as one row of narrow gammas, whose counts are far cheaper."""
        if self.table is None or len(self.mean) == 1:
            return None
        weight, log_mean, log_width = pooled(self.table, self._weights)
        # The variance of a triangle that reaches to the neighbouring bins.
        relative_variance = np.minimum(log_width**2 / 6, _WIDEST_BIN)
        return Mixture(weight[None], np.exp(log_mean)[None], relative_variance[None])

    def _mix(self, values: np.ndarray, systems: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The weighted sum over nodes and parts. A part without weight may hold NaN."""
        weight = self._weights[..., systems]
        return (weight * np.where(weight > 0, values, 0)).sum(axis=(0, 1))


def _normal_score(probability: np.ndarray) -> np.ndarray:
    """Kept finite. On this scale a distribution function is nearly a line, which suits a secant."""
    return special.ndtri(np.clip(probability, 1e-300, 1 - 1e-16))


def _tabulated_count_cdf(table: DensityGrid, k: np.ndarray) -> np.ndarray:
    """(nodes, 1, systems): P(K <= k), where the log of K's mean X has the density of `table`.

    K <= k exactly when G > X, where G is a gamma of shape k + 1: the wait for event k + 1. So it is
    both E F_X(G) and E P(K <= k | X). Each is summed over one variable, and is accurate if that is
    the narrower of the two. log G has a standard deviation of about 1 / sqrt(k + 1).
    """
    log_waits = np.log(special.gammaincinv(k + 1, special.ndtr(_SCORES)[:, None]))
    at_waits = table.cdf(log_waits[:, None, None])
    below = np.tensordot(_SCORE_WEIGHTS / _SCORE_WEIGHTS.sum(), at_waits, 1)

    # The table's points are the finer rule, so they serve until log X is twice as wide as log G,
    # and every second one is enough.
    narrow = np.broadcast_to((k + 1) * table.width**2 < 4, below.shape)
    means = np.exp(np.minimum(table.points()[::2, narrow], _LARGEST_LOG))
    mass = table.mass[::2, narrow]
    counts = np.broadcast_to(k, narrow.shape)[narrow]
    below[narrow] = (mass * special.pdtr(counts, means)).sum(axis=0) / mass.sum(axis=0)
    return below


def _sample_table(
    generator: np.random.Generator, table: DensityGrid, nodes: np.ndarray
) -> np.ndarray:
    """(draws, systems): each system's tabulated density at each of `nodes`, drawn by inversion."""
    below = table.below[:, :, 0]
    points = table.points()[:, :, 0]
    _, node_count, systems = below.shape
    draws = np.empty((len(nodes), systems))
    for j in range(systems):
        # With i added to node i's distribution function, one interpolation inverts them all.
        stacked = np.maximum.accumulate((below[..., j] + np.arange(node_count)).T.ravel())
        # The margin exceeds what a table leaves out, so that no draw falls between two nodes.
        u = generator.uniform(1e-8, 1 - 1e-8, len(nodes))
        draws[:, j] = np.interp(nodes + u, stacked, points[..., j].T.ravel())
    return draws


def choose_parts(
    generator: np.random.Generator, weight: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """(draws, systems): a part of each of `nodes`, drawn by the (nodes, parts, systems) weights."""
    node_count, parts, systems = weight.shape
    below = np.cumsum(weight, axis=1)
    below = below / np.maximum(below[:, -1:], 1e-300)  # A node may have no weight.
    # With i added to node i's distribution function, one search inverts them all.
    stacked = below + np.arange(node_count)[:, None, None]
    found = []
    for j in range(systems):
        # The margin keeps rounding from carrying a draw to the next node.
        u = generator.uniform(1e-9, 1 - 1e-9, len(nodes))
        found.append(np.searchsorted(stacked[..., j].ravel(), nodes + u))
    return np.transpose(found) % parts
