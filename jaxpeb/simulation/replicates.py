"""A run of one scenario's replicates, held as the arrays that kernels take."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.models.arrays import FleetArrays
from jaxpeb.models.blocks import FleetBlocks, block_lanes, lanes_for
from jaxpeb.models.packing import Pooling, pool_times
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.threads import in_parallel
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.histories import build_fleet, draw_failures, lane_groups
from jaxpeb.simulation.scenario import Draw, Scenario

_CHEAP_LANES = 5120  # With an alias table, the cost of each call would show in a smaller block.


class Replicates:
    """`count` replicates from number `first`. `whole` draws what failure times need at once."""

    def __init__(self, scenario: Scenario, first: int, count: int, *, whole: bool = False) -> None:
        self.scenario, self.first, self.count = scenario, first, count
        design = scenario.design
        windows = design.padded_systems * len(design.schedule.stop)
        self._usual_lanes = self.lanes = block_lanes(windows * (1 + len(design.dense) // 8))
        if scenario.setting.table is not None and self.lanes == 2048:
            self.lanes = _CHEAP_LANES
        self.draws = self._draw(whole)
        self._pooled: dict[Pooling, list[FleetArrays]] = {}

    def fleet(self, index: int) -> Fleet:
        """One of them, counted from 0, with its failure times."""
        block, lane = divmod(index, self.lanes)
        return build_fleet(self.scenario, self.whole[block], lane)

    @cached_property
    def whole(self) -> list[Draw]:
        """The draws, each with its `Truth`."""
        draws = self.draws if self.draws[0].truth else self._draw(True)
        return [draw._replace(truth=jax.tree.map(np.asarray, draw.truth)) for draw in draws]

    def by_system(self, parts: Sequence[Array]) -> np.ndarray:
        """One (systems or 1, lanes or 1) array of each draw, as one (replicates, systems) array."""
        systems = self.scenario.design.systems
        wide = [np.broadcast_to(x[:systems], (systems, self.lanes)) for x in parts]
        return np.concatenate(wide, axis=-1)[:, : self.count].T

    @property
    def failures(self) -> np.ndarray:
        """The (replicates, systems) numbers of failures."""
        return self.by_system([draw.arrays.failures for draw in self.draws])

    @property
    def frailties(self) -> np.ndarray:
        """The (replicates, systems) true factors a."""
        return self.by_system([draw.truth.factor for draw in self.whole if draw.truth])

    @property
    def ends(self) -> np.ndarray:
        """The (replicates, systems) ages at the end of observation, in the user's units."""

        def of(arrays: FleetArrays) -> np.ndarray:
            _, stop, active, _, _ = arrays.windows
            watched = stop if active is None else stop * active
            return np.max(watched, axis=0) * np.exp(arrays.scaling.log_unit)

        return self.by_system([of(draw.arrays) for draw in self.draws])

    def blocks(self, spec: Specification) -> FleetBlocks:
        """These fleets, ready for a fit of `spec`."""
        design, model, terms = self.scenario.design, spec.model, spec.coding.terms
        model.check(design.outline(), terms)
        blocks = self._with_times(model.needs.pooling)
        if terms != design.coding.terms:
            kept = [design.coding.terms.index(term) for term in terms]
            blocks = [_with_terms(arrays, kept) for arrays in blocks]
        if self.scenario.model.needs.scaled and not model.needs.scaled:
            blocks = [_unscaled(arrays) for arrays in blocks]
        lanes = lanes_for(blocks[0], model.memory)
        if lanes >= self._usual_lanes:
            return FleetBlocks(blocks, self.count, self.lanes)
        narrow = [
            jax.tree.map(lambda x, i=i: x[..., i : i + lanes] if x.shape[-1] > 1 else x, arrays)
            for arrays in blocks
            for i in range(0, self.lanes, lanes)
        ]
        return FleetBlocks(narrow[: -(-self.count // lanes)], self.count, lanes)

    def _draw(self, whole: bool) -> list[Draw]:
        def one(first: int) -> Draw:
            draw = self.scenario.draw(first, self.lanes, whole=whole)
            return draw._replace(arrays=jax.tree.map(np.asarray, draw.arrays))

        return list(in_parallel(one, range(self.first, self.first + self.count, self.lanes)))

    def _with_times(self, pooling: Pooling) -> list[FleetArrays]:
        blocks = [draw.arrays for draw in self.draws]
        has_mean = blocks[0].times is not None
        if not self.scenario.design.exact or (has_mean and pooling in ("geometric", "any")):
            return blocks
        if pooling == "any":
            totals = [arrays.failures.sum(axis=0)[None] for arrays in blocks]
            return [
                a._replace(times=n * 0 + 1, weights=n) for a, n in zip(blocks, totals, strict=True)
            ]
        if pooling not in self._pooled:
            most = max(arrays.failures.sum(axis=0).max() for arrays in blocks)
            self._pooled[pooling] = list(
                in_parallel(lambda draw: self._pool(draw, pooling, int(most)), self.whole)
            )
        return self._pooled[pooling]

    def _pool(self, draw: Draw, pooling: Pooling, most: int) -> FleetArrays:
        used, parts = min(self.first + self.count - draw.first, self.lanes), []
        for lanes in lane_groups(draw, used):
            failures = draw_failures(self.scenario, draw, lanes)
            shape = (len(draw.arrays.failures), lanes.stop - lanes.start)
            parts.append(
                pool_times(pooling, failures.time, failures.system, failures.lane, shape, most)
            )
        times, weights = (
            np.pad(np.concatenate(part, axis=1), [(0, 0), (0, self.lanes - used)], "edge")
            for part in zip(*parts, strict=True)
        )
        failures_used = np.where(np.arange(self.lanes) < used, draw.arrays.failures, 0)
        return draw.arrays._replace(failures=failures_used, times=times, weights=weights)


def _with_terms(arrays: FleetArrays, kept: list[int]) -> FleetArrays:
    """`arrays` with only these covariate terms, in this order."""
    windows, scaling, terms = arrays.windows, arrays.scaling, np.array(kept, int)
    covariates = windows.covariates
    place = np.full(covariates.size + 1, len(kept), np.int32)
    place[terms] = np.arange(len(kept))
    rows = [covariates.dense.index(term) for term in kept if term in covariates.dense]
    covariates = replace(
        covariates,
        numbers=covariates.numbers[np.array(rows, int)],
        codes=None if len(rows) == len(kept) else place[covariates.codes],
        dense=tuple(int(place[covariates.dense[row]]) for row in rows),
        size=len(kept),
    )
    return arrays._replace(
        windows=windows._replace(covariates=covariates),
        covariate_sums=arrays.covariate_sums[terms],
        scaling=scaling._replace(centre=scaling.centre[terms], spread=scaling.spread[terms]),
    )


def _unscaled(arrays: FleetArrays) -> FleetArrays:
    """`arrays` in the user's time with uncentred covariates, for a baseline without `rescale`."""
    windows, scaling = arrays.windows, arrays.scaling
    unit, offset = np.exp(scaling.log_unit), scaling.centre / scaling.spread
    failures, exact = arrays.failures.sum(axis=0), arrays.times is not None
    numbers = (
        windows.covariates.numbers + offset[np.array(windows.covariates.dense, int), None, None]
    )
    return arrays._replace(
        windows=windows._replace(
            start=None if windows.start is None else windows.start * unit,
            stop=windows.stop * unit,
            covariates=replace(windows.covariates, numbers=numbers),
        ),
        times=arrays.times * unit if arrays.times is not None else None,
        covariate_sums=arrays.covariate_sums + offset * failures,
        constant=arrays.constant + exact * failures * scaling.log_unit,
        scaling=scaling._replace(log_unit=scaling.log_unit * 0, centre=scaling.centre * 0),
    )
