"""`simulate`, and the `Fleets` that it returns."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, check_whole
from jaxpeb.models.registry import ModelLike, resolve
from jaxpeb.simulation.design import Design, observation_of
from jaxpeb.simulation.given import GivenFleets
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.simulation.scenario import Sampling, Scenario
from jaxpeb.simulation.source import FleetSource

_MOST_CELLS = 500_000_000  # A round limit on all replicates' windows, whose counts then take 4 GB.


def simulate(
    model: ModelLike,
    truth: Mapping[str, float],
    design: Design,
    *,
    replicates: int = 1,
    seed: int = 0,
    sampling: Sampling = "exact",
) -> Fleets:
    """Draw fleets from `model` with the parameter values `truth`.

    Each system draws its factor a, and then fails at the rate a w(t) exp(g . x), where w is the
    model's baseline. Under imperfect repair, t is the virtual age.

    Replicate r depends on the arguments and on r alone, not on how many are drawn.

    Args:
        sampling: "exact", or "first-failure", which also records a system's first failure when it
            comes after the end. The second exists to reproduce Asfaw and Lindqvist's table.

    Example:
        >>> import jaxpeb as peb
        >>> truth = {"lambda": 2.0, "beta": 1.5, "delta": 0.4}
        >>> fleets = peb.simulate("power-law+gamma", truth, peb.Design(20, 10.0), replicates=100)
        >>> fleets.failures.shape, len(fleets[0])
        ((100, 20), 20)
    """
    chosen = resolve(model)
    observation = observation_of(design)
    chosen = chosen.suited_to((), observation.maintained)
    chosen = chosen.with_sites(observation.coding.sites is not None)
    linked = chosen.parameters(observation.coding.terms).link_values(truth)
    seed = check_whole("seed", seed, least=0)
    scenario = Scenario(chosen, linked, observation, seed, sampling)
    count = check_whole("replicates", replicates)
    if count * scenario.cells > _MOST_CELLS:
        raise InputError(
            f"{count:,} replicates of {scenario.cells:,} windows exceed the limit of "
            f"{_MOST_CELLS:,} held in memory. Use run_study, which holds only a few at a time."
        )
    return Fleets(Replicates(scenario, first=0, count=count, whole=True))


class Fleets:
    """Many fleets as arrays, which `fit_batch` takes. `simulate` makes them, or you do.

    Example:
        >>> import jaxpeb as peb
        >>> fleets = peb.simulate("constant", {"lambda": 2.0}, peb.Design(5, 1.0), replicates=3)
        >>> len(fleets), fleets[2].layout  # one of them as a Fleet, with its failure times
        (3, 'events')
    """

    def __init__(self, _source: FleetSource) -> None:
        self._source = _source

    @classmethod
    def from_counts(
        cls,
        failures: ArrayLike,
        exposure: ArrayLike,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
    ) -> Fleets:
        """Fleets of totals, from NumPy or JAX arrays.

        Args:
            failures: Shaped (replicates, systems).
            exposure: The same, or one value for each system, or one for all.
            covariates: By name, numbers shaped as `exposure` may be.

        Example:
            >>> Fleets.from_counts([[3, 0, 7], [1, 2, 2]], exposure=[10, 10, 20])
            <2 fleets of 3 from your own arrays>
        """
        return cls(GivenFleets.of_counts(failures, exposure, covariates))

    @classmethod
    def from_times(
        cls, times: ArrayLike, end: ArrayLike, *, covariates: Mapping[str, ArrayLike] | None = None
    ) -> Fleets:
        """Fleets that were observed from age 0, from NumPy or JAX arrays.

        Args:
            times: The ages at failure, shaped (replicates, systems, most) and padded with NaN.
                Rows that seem padded with anything else are refused.
            end: As the `exposure` of `from_counts`. A system may end at a failure.

        Example:
            >>> Fleets.from_times([[[2.0, 7.5], [4.0, float("nan")]]], end=10).failures
            array([[2, 1]])
        """
        return cls(GivenFleets.of_times(times, end, covariates))

    def __len__(self) -> int:
        return self._source.count

    @overload
    def __getitem__(self, index: int) -> Fleet: ...

    @overload
    def __getitem__(self, index: slice) -> list[Fleet]: ...

    def __getitem__(self, index: int | slice) -> Fleet | list[Fleet]:
        replicates = range(len(self))  # It resolves negative indices, and raises an IndexError.
        if isinstance(index, slice):
            return [self._source.fleet(i) for i in replicates[index]]
        return self._source.fleet(replicates[operator.index(index)])

    def __iter__(self) -> Iterator[Fleet]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self):,} fleets of {self.failures.shape[1]} from {self._source.origin}>"

    @property
    def failures(self) -> np.ndarray:
        """The (replicates, systems) numbers of failures."""
        return self._source.failures.astype(np.int64)

    @property
    def frailties(self) -> np.ndarray:
        """The (replicates, systems) true factors a, times those of any sites."""
        return self._source.frailties


def source_of(fleets: Fleets) -> FleetSource:
    """The engine's form of `fleets`."""
    return fleets._source  # noqa: SLF001 (the one way in, which keeps it off the public class)
