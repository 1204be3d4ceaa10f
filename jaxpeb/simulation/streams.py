"""Which random numbers each draw takes.

A draw is a function of the scenario's key, its stream, its row and its replicate. So it does not
depend on the padding, on the size of a block or on what else is drawn.

Studies store no fleets, but draw them again. The numbers here, the rows, and the order of the calls
on one source are therefore part of the stored format.
"""

import jax.numpy as jnp

from jaxpeb.models.packed.sites import Sites
from jaxpeb.models.terms.events import Waits
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array

ENDS_STREAM = 0  # random ends of observation
COVARIATES_STREAM = 1
SYSTEMS_STREAM = 2  # each system's factor, and whatever else differs between systems
COUNTS_STREAM = 3
STOPS_STREAM = 4  # the time of the failure at which a system is stopped
LATE_STREAM = 5  # a first failure that comes after the end
LOG_RATIOS_STREAM = 6  # a fleet's sum of log(end / t)
TIMES_STREAM = 7
FUTURE_STREAM = 8  # failures after the end, against which forecasts are judged
NEW_SYSTEM_STREAM = 9
OWN_STREAM = 10  # for a researcher's own functions
# The next is their key for `jax.random`.
SITES_STREAM = 12  # each site's factor
NEW_SITE_STREAM = 13
REFITS_STREAM = 16  # A replicate's bootstrap fleets take all those above, plus this.


class Streams:
    """The random sources of some replicates, one in each lane.

    Attributes:
        replicates: (lanes,): their numbers.
        system: (rows, 1): the number of each row's system.
        systems: (1,): how many rows are not padding.
        real: (rows, 1): False for the padding.
    """

    def __init__(self, key: Array, replicates: Array, rows: int, systems: Array) -> None:
        self.key = key
        self.replicates = replicates
        self.system = jnp.arange(rows, dtype=jnp.uint32)[:, None]
        self.systems = systems.astype(jnp.uint32)
        self.real = self.system < self.systems

    def per_fleet(self, stream: int) -> RandomSource:
        """A source of (lanes,) draws."""
        return RandomSource(self.key, 0, self.replicates, stream)

    def per_system(self, stream: int) -> RandomSource:
        """A source of (rows, lanes) draws."""
        return RandomSource(self.key, self.system, self.replicates, stream)

    def per_site(self, stream: int, sites: Sites) -> RandomSource:
        """A source of (rows, lanes) draws, in which the systems of a site all get the same."""
        return RandomSource(self.key, sites.of_system.astype(jnp.uint32), self.replicates, stream)

    def per_window(self, stream: int, slots: int) -> RandomSource:
        """A source of (slots, rows, lanes) draws. Windows are numbered without the padding."""
        slot = jnp.arange(slots, dtype=jnp.uint32)[:, None, None]
        return RandomSource(self.key, slot * self.systems + self.system, self.replicates, stream)


def failure_wait(key: Array, replicate: Array, number: Array) -> Array:
    """Under minimal repair: the exponential draw behind the time of each numbered failure.

    A replicate's failures are numbered by system, and then by window.
    """
    return RandomSource(key, number, replicate, TIMES_STREAM).exponential()


def gap_waits(key: Array, rows: Array, replicates: Array, stream: int = TIMES_STREAM) -> Waits:
    """Under imperfect repair: the function step -> the exponential draw behind that gap."""

    def waits(step: Array) -> Array:
        key_of_step = jnp.asarray(key).at[1].add(step)
        return RandomSource(key_of_step, rows, replicates, stream).exponential()

    return waits
