"""Each system's posterior for a rate or an expected count, mixed over hyperparameter nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from jaxpeb.numerics.calculus.roots import first_whole, rising_root
from jaxpeb.numerics.distributions.tabulation import DensityGrid, pooled

_LARGEST_SHAPE = 1e12  # Stands for a single point; SciPy loses its accuracy beyond.
_SUMMED_COUNTS = 256  # Below this, adding up the probabilities is the faster way.
_SCORES, _SCORE_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


@dataclass(frozen=True)
class Mixture:
    """Arrays are (nodes, parts, systems). A part is a gamma of this mean, unless `table` has it.

    The weights of a node's parts add up to the same for every system.
    """

    weight: np.ndarray
    mean: np.ndarray
    relative_variance: np.ndarray
    table: DensityGrid | None = None  # of the logarithm

    @cached_property
    def shape(self) -> np.ndarray:
        """The shapes of the gammas."""
        return 1 / np.fmax(self.relative_variance, 1 / _LARGEST_SHAPE)

    @property
    def systems(self) -> int:
        """How many there are."""
        return self.mean.shape[-1]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Each system's mean and standard deviation."""
        mean = self._mix(self.mean)
        with np.errstate(all="ignore"):
            ratio = self.mean / mean
            relative = self._mix(ratio**2 * self.relative_variance + (ratio - 1) ** 2)
        return mean, np.where(mean > 0, mean * np.sqrt(relative), mean)

    def cdf(self, log_x: np.ndarray, systems: np.ndarray) -> np.ndarray:
        """P(log value <= log_x) for these systems."""
        if self.table is not None:
            return self._mix(self._table_of(systems).cdf(log_x[None, None, None])[0], systems)
        shape = self.shape[..., systems]
        with np.errstate(divide="ignore", over="ignore"):
            scaled = shape * np.exp(log_x - np.log(self.mean[..., systems]))
        return self._mix(special.gammainc(shape, scaled), systems)

    def quantile(self, probability: float) -> np.ndarray:
        """Each system's quantile. Systems with one and the same posterior are solved once."""
        blend = np.sqrt(np.arange(2, self.mean[..., 0].size + 2)).reshape(*self.mean.shape[:2], 1)
        marks = [self._mix(blend * x) for x in (self.mean, self.relative_variance)]
        _, first, same = np.unique(marks, axis=1, return_index=True, return_inverse=True)
        return self.take(first)._quantile(probability)[same.ravel()]  # noqa: SLF001 (its own class)

    def _quantile(self, probability: float) -> np.ndarray:
        heaviest = np.argmax(self._weights.reshape(-1, self.mean.shape[-1]), axis=0)[None]
        mean, shape, spread = (
            np.take_along_axis(x.reshape(-1, x.shape[-1]), heaviest, axis=0)[0]
            for x in (self.mean, self.shape, self.relative_variance)
        )
        one_gamma = np.where(
            spread > 0, mean * special.gammaincinv(shape, probability) / shape, mean
        )
        if self.table is None and self.mean[..., 0].size == 1:
            return one_gamma
        z = special.ndtri(probability)

        def excess(log_x: np.ndarray, systems: np.ndarray) -> np.ndarray:
            return special.ndtri(np.clip(self.cdf(log_x, systems), 1e-300, 1 - 1e-16)) - z

        with np.errstate(divide="ignore", invalid="ignore"):
            start = np.log(np.maximum(one_gamma, mean * 1e-6))
            step = np.clip(np.nan_to_num(np.divide(*self.moments()[::-1]), nan=1), 1e-9, 2) / 4
        return np.exp(rising_root(excess, start, step, limits=(-740, 700), tolerance=1e-7))

    def count_cdf(self, k: np.ndarray, systems: np.ndarray) -> np.ndarray:
        """P(K <= k) for these systems, where K is Poisson with the mixture's value as its mean."""
        if self._binned is not None:
            return self._binned.count_cdf(k, systems)
        if self.table is None:
            below, few = np.empty(len(k)), k < _SUMMED_COUNTS
            sums = self._count_sums(systems[few], lambda n, _, live: k[few][live] > n)
            below[few] = sums[k[few].astype(int), np.arange(few.sum())]
            shape, mean = self.shape[..., systems[~few]], self._finite_mean[..., systems[~few]]
            parts = special.betaincc(k[~few] + 1, shape, mean / (shape + mean))
            below[~few] = self._mix(parts, systems[~few])
            return below
        table = self._table_of(systems)
        # K <= k when a gamma(k + 1) exceeds the mean; integrate over the narrower of the two.
        waits = np.log(special.gammaincinv(k + 1, special.ndtr(_SCORES)[:, None]))[:, None, None]
        over_waits = np.tensordot(_SCORE_WEIGHTS / _SCORE_WEIGHTS.sum(), table.cdf(waits), 1)
        smooth = np.broadcast_to((k + 1) * table.width**2 < 4, over_waits.shape)
        means = np.exp(np.minimum(table.points()[::2, smooth], 700))
        counts = np.broadcast_to(k, smooth.shape)[smooth]
        mass = table.mass[::2, smooth]
        over_waits[smooth] = (mass * special.pdtr(counts, means)).sum(axis=0) / mass.sum(axis=0)
        return self._mix(over_waits, systems)

    def count_quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        """For each probability, each system's least k with P(K <= k) of at least that."""
        if self._binned is not None:
            return self._binned.count_quantiles(probabilities)
        wanted = np.array(probabilities)[:, None]
        found = np.full((len(wanted), self.mean.shape[-1]), np.nan)
        if self.table is None:
            few = np.flatnonzero(self._mix(self.mean < _SUMMED_COUNTS) > wanted.min() / 2)
            sums = self._count_sums(few, lambda _, below, __: below < wanted.max())
            reached = sums >= wanted[..., None]
            found[:, few] = np.where(reached.any(axis=1), reached.argmax(axis=1), np.nan)
        row, system = np.nonzero(np.isnan(found))
        if len(row):
            aim, rough = wanted[row, 0], self._rough_count_quantiles(wanted[row, 0], system)
            found[row, system] = first_whole(
                lambda k, i: ~(self.count_cdf(k, system[i]) < aim[i]), rough
            )
        return found

    def take(self, systems: np.ndarray) -> "Mixture":
        """These systems."""
        weight, mean, spread = (
            x[..., systems] for x in (self._weights, self.mean, self.relative_variance)
        )
        return Mixture(
            weight, mean, spread, None if self.table is None else self._table_of(systems)
        )

    def sample(self, generator: np.random.Generator, nodes: np.ndarray) -> np.ndarray:
        """A (draws, systems) sample, with each draw at its node of the sorted `nodes`."""
        systems = np.arange(self.mean.shape[-1])
        if self.table is not None:
            below, points = self.table.below[:, :, 0], self.table.points()[:, :, 0]
            draws = np.empty((len(nodes), len(systems)))
            for j in systems:
                # Stacking the nodes' distribution functions lets one interpolation invert them all.
                stacked = np.maximum.accumulate(
                    (below[..., j] + np.arange(below.shape[1])).T.ravel()
                )
                u = nodes + generator.uniform(1e-8, 1 - 1e-8, len(nodes))
                draws[:, j] = np.interp(u, stacked, points[..., j].T.ravel())
            return np.exp(draws)
        part = np.zeros((len(nodes), len(systems)), int)
        if self.mean.shape[1] > 1:
            part = choose_parts(generator, self._weights, nodes)
        shape = self.shape[nodes[:, None], part, systems]
        return generator.gamma(shape) / shape * self.mean[nodes[:, None], part, systems]

    @property
    def _weights(self) -> np.ndarray:
        return np.broadcast_to(self.weight, self.mean.shape)

    @cached_property
    def _binned(self) -> "Mixture | None":
        """Tables at several nodes as one row of narrow gammas, whose counts are far cheaper."""
        if self.table is None or len(self.mean) == 1:
            return None
        weight, log_mean, log_width = pooled(self.table, self._weights)
        return Mixture(
            weight[None], np.exp(log_mean)[None], np.minimum(log_width**2 / 6, 0.01)[None]
        )

    @cached_property
    def _finite_mean(self) -> np.ndarray:
        return np.fmin(self.mean, 1e100)  # A node far out in the tail may overflow.

    def _count_sums(
        self, systems: np.ndarray, goes_on: Callable[[int, np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """P(K <= n) for n = 0, 1, ..., while `goes_on(n, that, places)` for a system; then NaN.

        A step of the negative binomial's recurrence costs a hundredth of its distribution function.
        """
        weight, shape, mean = (
            x[..., systems].reshape(x[..., 0].size, -1).T.copy()
            for x in (self._weights, self.shape, self._finite_mean)
        )
        odds, mass = mean / (shape + mean), weight * np.exp(-shape * np.log1p(mean / shape))
        ratio, live, below = shape * odds, np.arange(len(systems)), np.zeros(len(systems))
        sums = np.full((_SUMMED_COUNTS, len(systems)), np.nan)
        for n in range(_SUMMED_COUNTS):
            sums[n, live] = below = below + mass.sum(axis=1)
            more = goes_on(n, below, live)
            if not more.any():
                break
            if 2 * more.sum() < len(live):
                live, below, mass, ratio, odds = (x[more] for x in (live, below, mass, ratio, odds))
            mass *= ratio
            mass *= 1 / (n + 1)
            ratio += odds
        return sums[: n + 1]

    def _rough_count_quantiles(self, probability: np.ndarray, systems: np.ndarray) -> np.ndarray:
        """Where to start the search: each part is taken as a normal in the count's cube root."""
        mean = np.maximum(self._finite_mean[..., systems], 1e-9)
        spread = np.sqrt(np.minimum(1 / mean + 1 / self.shape[..., systems], 4)) / 3
        slope, shift, aim = (
            1 / (np.cbrt(mean) * spread),
            spread - 1 / spread,
            special.ndtri(probability),
        )

        def excess(log_k: np.ndarray, i: np.ndarray) -> np.ndarray:
            parts = special.ndtr(np.exp(log_k / 3) * slope[..., i] + shift[..., i])
            return special.ndtri(np.clip(self._mix(parts, systems[i]), 1e-300, 1 - 1e-16)) - aim[i]

        start = self._mix(np.log(mean), systems)
        return np.exp(rising_root(excess, start, 0.1 + 0 * start, limits=(-3, 35), tolerance=1e-3))

    def _mix(self, values: np.ndarray, systems: np.ndarray | slice = slice(None)) -> np.ndarray:
        weight = self._weights[..., systems]
        return (weight * np.where(weight > 0, values, 0)).sum(axis=(0, 1))

    def _table_of(self, systems: np.ndarray) -> DensityGrid:
        assert self.table is not None
        return DensityGrid(*(part[..., systems] for part in self.table))


def choose_parts(
    generator: np.random.Generator, weight: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """For each draw and system, a part of its node, by the (nodes, parts, systems) `weight`."""
    below = np.cumsum(weight, axis=1)
    # Stacking the nodes' distribution functions lets one search invert them all.
    stacked = below / np.maximum(below[:, -1:], 1e-300) + np.arange(len(weight))[:, None, None]
    found = [
        np.searchsorted(column.ravel(), nodes + generator.uniform(1e-9, 1 - 1e-9, len(nodes)))
        for column in np.moveaxis(stacked, -1, 0)
    ]
    return np.transpose(found) % weight.shape[1]
