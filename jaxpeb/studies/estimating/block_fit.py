"""One model's maximum-likelihood fits of a block of replicates, with their intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.local import Precision
from jaxpeb.estimation.problem import Problem
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.inference.batch import Batch
from jaxpeb.inference.grids.block_grid import BlockGrid
from jaxpeb.inference.intervals import methods as intervals
from jaxpeb.inference.intervals.block_default import block_default_limits
from jaxpeb.inference.intervals.block_intervals import integrated_limits
from jaxpeb.inference.intervals.likelihood_limits import boundary_cuts
from jaxpeb.inference.quantities import estimates
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.padding import bucket
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.threads import unshared_cache
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.drawn import DrawnFleets

# For each replicate of a study. They cut the line into 1,000 parts, so 25 lie in a 2.5% tail.
BOOTSTRAP_REFITS = 999


class Estimates(NamedTuple):
    """What an estimator made of a block. The arrays stay on the device unless they are stored.

    Attributes:
        status: (lanes,): each fit's `Status`. Where it failed, the other two hold NaN.
        loglik: (lanes,).
        values: (4, quantities, lanes): the natural estimates, their standard errors, and the
            lower and upper limits.
    """

    status: Array
    loglik: Array
    values: Array

    @property
    def valid(self) -> Array:
        """Which lanes have an estimate, at the boundary or inside it."""
        return self.status <= Status.BOUNDARY


class FitOptions(NamedTuple):
    """The settings of a `Study` that every fit takes."""

    intervals: intervals.IntervalMethod
    level: float
    precision: Precision


class BlockFit:
    """The fits of `spec` to one block. They come to the host only if something there needs them.

    Attributes:
        quantities: What to report: the parameters, and then any derived quantities.
        arrays: The fleets as this model reads them.
        stacked: The `Solution` as one array, with a column for each lane of the block.
    """

    def __init__(
        self,
        spec: Specification,
        fleets: DrawnFleets,
        quantities: Sequence[str],
        options: FitOptions,
    ) -> None:
        self.spec = spec
        self.fleets = fleets
        self.quantities = quantities
        self.options = options
        self.problem = Problem(spec, fleets.blocks(spec), options.precision, repeatable=True)
        self.arrays = self.problem.blocks.arrays[0]
        self.stacked = self._by_shortcut() if self.problem.separates else self._by_general_path()

    def _by_shortcut(self) -> Array:
        """Only the few lanes that it leaves unsolved go by way of the host."""
        stacked, is_unsolved = self.problem.solve_separable(self.arrays, self.fleets.count)
        unsolved = np.flatnonzero(is_unsolved)
        if not len(unsolved):
            return stacked
        solved = np.asarray(self.problem.solve_few(unsolved).stack())
        repeated = np.arange(bucket(len(unsolved))) % len(unsolved)
        return _with_lanes(None, stacked, unsolved[repeated], solved[:, repeated])

    def _by_general_path(self) -> Array:
        return self.padded(np.asarray(self.problem.solve().solution.stack()))

    @unshared_cache
    def fitted(self) -> Fitted:
        """The fits on the host, without the spare lanes."""
        in_use = np.asarray(self.stacked)[:, : self.fleets.count]
        return Fitted(self.problem, Solution.unstack(in_use, len(self.spec.parameters)))

    @unshared_cache
    def batch(self) -> Batch:
        """The same, for tests of hypotheses."""
        return Batch(self.fleets, self.spec, [(np.arange(self.fleets.count), self.fitted)])

    @unshared_cache
    def grid(self) -> BlockGrid | None:
        """The default posterior on the device, which intervals, rates and forecasts share."""
        return BlockGrid.of(self.fitted, self.stacked)

    @unshared_cache
    def estimates(self) -> Estimates:
        """The estimates with their intervals: on the device, where a kernel can give them."""
        method = intervals.choose_method(self.spec, self.options.intervals)
        has_derived = len(self.quantities) > len(self.spec.parameters)
        if method == "wald" and not has_derived:
            return self._on_device(limits=None)
        if method == "integrated" and self.problem.in_wide_blocks and not has_derived:
            return self._on_device(self._integrated_limits())
        if method == "posterior" and not has_derived and self.grid:
            limits, again = block_default_limits(self.grid, self.options.level)
            return self._on_device(self._mended(self.padded(limits), again, method))
        return self._on_host(method)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """(..., replicates) values, as wide as the block."""
        return pad_lanes(values, self.fleets.width)

    def _on_device(self, limits: Array | None) -> Estimates:
        spec = self.spec
        static = (spec.model, len(spec.coding.terms), tuple(x.name for x in spec.dispersions))
        fixed = np.array([[spec.fixed.get(name, np.nan)] for name in spec.parameters.links])
        z = np.array(intervals.normal_quantile(self.options.level))
        return natural_estimates(static, self.stacked, limits, fixed, z)

    def _integrated_limits(self) -> Array:
        """The (2, p, lanes) linked limits. Lanes that the kernel's grid missed go to the host."""
        limits, missed = integrated_limits(
            self.problem.plan,
            self.arrays,
            self.spec.parameters.fixed_linked,
            self.stacked,
            boundary_cuts(self.options.level),
            np.int32(self.fleets.count),
        )
        again = np.flatnonzero(np.asarray(missed)[: self.fleets.count])
        return self._mended(limits, again, "integrated")

    def _mended(self, limits: Array, again: np.ndarray, method: intervals.IntervalMethod) -> Array:
        """The (2, p, lanes) linked `limits`, with the lanes `again` from the general path."""
        if not len(again):
            return limits
        mended = np.array(limits)
        on_host = intervals.linked_limits(self.fitted, again, self.options.level, method)
        mended[..., again] = on_host[:, : len(self.spec.parameters)]
        return mended

    def _on_host(self, method: intervals.IntervalMethod) -> Estimates:
        solution = self.fitted.solution
        if method == "bootstrap":
            limits = self._bootstrap_limits()
        else:
            limits = intervals.limits_of(self.fitted, self.options.level, method)
        with_se = estimates(self.spec, solution.linked, solution.linked_cov)
        by_quantity = np.array([[*with_se[name], *limits[name]] for name in self.quantities])
        values = by_quantity.swapaxes(0, 1)
        return Estimates(
            status=self.padded(solution.status.astype(np.int8)),
            loglik=self.padded(np.where(solution.valid, solution.loglik, np.nan)),
            values=self.padded(np.where(solution.valid, values, np.nan)),
        )

    def _bootstrap_limits(self) -> dict[str, np.ndarray]:
        """Each quantity's (2, replicates) percentile limits, found one fleet at a time."""

        def limits_of(fleet: Fleet) -> dict[str, np.ndarray]:
            fitted = fit_one(fleet, self.spec)
            return intervals.bootstrap_limits(fitted, self.options.level, BOOTSTRAP_REFITS, seed=0)

        no_limits = dict.fromkeys(self.quantities, np.full((2, 1), np.nan))
        by_fleet = [found or no_limits for found in self.batch.each(limits_of)]
        return {name: np.hstack([each[name] for each in by_fleet]) for name in self.quantities}


def pad_lanes(values: np.ndarray, width: int) -> np.ndarray:
    """`values` with zeros after them on the last axis, up to `width`."""
    spare = [(0, 0)] * (values.ndim - 1) + [(0, width - values.shape[-1])]
    return np.pad(values, spare)


@Kernel
def _with_lanes(_: None, stacked: Array, lanes: Array, columns: Array) -> Array:
    """`stacked`, with these `columns` in these `lanes`."""
    return jnp.asarray(stacked).at[:, lanes].set(columns)


@Kernel
def natural_estimates(
    static: tuple[FleetModel, int, tuple[str, ...]],
    stacked: Array,
    limits: Array | None,
    fixed: Array,
    z: float,
) -> Estimates:
    """The estimates and limits on the natural scale.

    Under a log link the standard error is the delta method's: the estimate times that of its log.

    Args:
        static: The model, its number of effects, and the dispersions that are estimated.
        stacked: The stacked `Solution`.
        limits: (2, p, lanes) linked limits, or None for Wald's at `z` standard errors.
        fixed: (p, 1): the natural value of each fixed parameter, and NaN for a free one.
    """
    model, effects, estimated = static
    parameters = model.parameters(effects)
    solution = Solution.unstack(stacked, len(parameters))
    if limits is None:
        dispersions = [x for x in model.dispersions if x.name in estimated]
        limits = intervals.wald_limits(solution, parameters, dispersions, z)

    is_log = np.array([[link == "log"] for link in parameters.links.values()])
    linked = jnp.concatenate([solution.linked[None], limits])  # estimate, lower, upper
    natural = jnp.where(is_log, jnp.exp(linked), linked)
    natural = jnp.where(jnp.isnan(fixed), natural, fixed)

    variance = jnp.einsum("iil->il", solution.linked_cov)
    linked_se = jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan))
    se = linked_se * jnp.where(is_log, natural[0], 1)
    values = jnp.concatenate([natural[:1], se[None], natural[1:]])
    return Estimates(
        status=solution.status.astype(jnp.int8),
        loglik=jnp.where(solution.valid, solution.loglik, jnp.nan),
        values=jnp.where(solution.valid, values, jnp.nan),
    )
