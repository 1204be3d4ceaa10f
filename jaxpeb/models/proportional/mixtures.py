"""From `SystemTerms` to the distribution of each system's a x target, mixed over the nodes.

Given n failures where a = 1 expects W, the density of a is its prior's times a^n exp(-a W). Under
gamma frailty that is a gamma. Under any other it is tabulated.
"""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.interface.posterior import SystemTerms
from jaxpeb.models.parts.frailties import Frailty
from jaxpeb.models.terms.mixing import Mixing
from jaxpeb.numerics.distributions.mixture import Mixture
from jaxpeb.numerics.distributions.tabulation import DensityGrid, tabulate
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array

# The nodes times systems of one run. Either takes a few megabytes.
_GAMMAS_IN_A_RUN = 2**16
_TABLES_IN_A_RUN = 2**13
_TABLES_IN_A_CALL = 512  # Each has some 260 numbers, so these make a megabyte.

# A table needs some width. These are far too small to show in a result.
_LEAST_DELTA = 1e-14
_LEAST_VARIANCE = 1e-24
# These keep a logarithm and an exponential within floating point.
_LEAST_TARGET = 1e-300
_LARGEST_OFFSET = 700


class FactorMixtures:
    """Makes those distributions for some fleets, whose `weight` and `delta` are (nodes, fleets)."""

    def __init__(self, mixing: Mixing | None, weight: np.ndarray, delta: np.ndarray) -> None:
        self._weight = weight
        self._delta = delta
        self._tabulated = mixing.frailty if mixing and not mixing.conjugate else None

    def in_runs(self, terms: SystemTerms, sizes: np.ndarray) -> Iterator[Mixture]:
        """For all the systems in `terms`, of which each fleet has its number in `sizes`."""
        fleet = np.repeat(np.arange(len(sizes)), sizes)
        cells = _GAMMAS_IN_A_RUN if self._tabulated is None else _TABLES_IN_A_RUN
        size = max(cells // len(self._weight), 1)
        for first in range(0, len(fleet), size):
            run = slice(first, first + size)
            yield self.of(take_systems(terms, run), fleet[run])

    def of(self, terms: SystemTerms, fleet: np.ndarray) -> Mixture:
        """For one run of systems, where `fleet` says to which fleet each belongs."""
        terms = SystemTerms(*(x[:, None] for x in terms))  # Each node has one part.
        delta = self._delta[:, None, fleet]
        table = None
        if self._tabulated is not None and (delta > 0).any():
            table = _density_grid(self._tabulated, terms, delta)
        return Mixture(
            weight=self._weight[:, None, fleet],
            mean=terms.factor * terms.target,
            relative_variance=terms.factor_variance + terms.parameter_variance,
            table=table,
        )


def take_systems(terms: SystemTerms, systems: slice | np.ndarray) -> SystemTerms:
    """The terms of these systems alone."""
    return SystemTerms(*(x[:, systems] for x in terms))


def of_factor_alone(terms: SystemTerms) -> SystemTerms:
    """The terms of a itself: with a target of 1, and none of the parameters' uncertainty."""
    return terms._replace(target=np.ones_like(terms.n), parameter_variance=np.zeros_like(terms.n))


def _density_grid(frailty: Frailty, terms: SystemTerms, delta: np.ndarray) -> DensityGrid:
    """The density of log(a x target), widened by the parameters' variance.

    A power p < 1 of a density keeps its mode, and divides its variance by about p.
    """
    relative_variance = np.where(delta > 0, terms.factor_variance, _LEAST_DELTA)
    own_variance = np.log1p(relative_variance + _LEAST_VARIANCE)  # of log a, were it normal
    variance = own_variance + terms.parameter_variance
    power = own_variance / variance
    centre = np.log(terms.factor)
    width = np.sqrt(variance)

    delta = np.fmax(delta, _LEAST_DELTA)
    rows = _tabulate(frailty, terms.n, terms.expected, delta, centre, width, power)
    first, step = rows[:2]
    mass, below = np.split(rows[2:], 2)
    log_target = np.log(np.maximum(terms.target, _LEAST_TARGET))
    return DensityGrid(centre + log_target, width, first, step, mass, below)


@functools.partial(Elementwise, chunk=_TABLES_IN_A_CALL)
def _tabulate(
    frailty: Frailty,
    n: Array,
    expected: Array,
    delta: Array,
    centre: Array,
    width: Array,
    power: Array,
) -> Array:
    """The rows of `tabulate`, for that `power` of the posterior density of log a."""

    def log_density(offset: Array) -> Array:
        """At log a = centre + offset: n log a - a W + the log-prior, up to a constant."""
        growth = jnp.expm1(jnp.minimum(offset, _LARGEST_OFFSET))
        log_likelihood = n * offset - expected * jnp.exp(centre) * growth
        return power * (log_likelihood + frailty.log_density(centre + offset, delta))

    return tabulate(log_density, width)
