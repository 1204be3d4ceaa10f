"""The default posterior of a slice of small fleets, on the device.

`joint.py` and `hyperposterior.py` are the general path, and say what the nodes and weights are.
This builds each grid once, and leaves to them any fleet whose grid missed its posterior.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.local import Plan, in_precision, working_covariance
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.grids.block_maxima import Held, maximise_held
from jaxpeb.inference.grids.hyperposterior import AT_AN_INNER_NODE, Axis, nodes_on_line
from jaxpeb.inference.grids.integration import check_grid, normalised
from jaxpeb.inference.grids.joint import NORMAL_SHAPE_SYSTEMS, grid_size
from jaxpeb.models.interface.posterior import Nodes
from jaxpeb.models.packed.arrays import FleetArrays, FollowUp
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.devices import on_cpu
from jaxpeb.numerics.execution.hints import barrier
from jaxpeb.numerics.execution.slicing import cut
from jaxpeb.numerics.types import Array, namespace

# A fleet's grid takes some 20 kB. These round limits keep a slice's in a CPU's cache, and within a
# small part of a GPU's memory.
_MOST_CPU_LANES = 128
_MOST_GPU_LANES = 8192


class GridPlan(NamedTuple):
    """What selects the programs. An axis of one node is absent."""

    plan: Plan
    dispersion_nodes: int
    shape_nodes: int


class SliceGrid(NamedTuple):
    """The fields of a `Hyperposterior` that intervals read, and the lanes whose grid missed."""

    weight: Array
    theta: Array
    linked: Array
    covariance: Array
    missed: Array


@dataclass(frozen=True)
class BlockGrid:
    """The grids of one block of fits, a slice at a time.

    Attributes:
        stacked: The block's `Solution`, with a column for each of its lanes.
    """

    fitted: Fitted
    stacked: Array
    plan: GridPlan
    slices: Sequence[SliceGrid]

    @classmethod
    def of(cls, fitted: Fitted, stacked: Array) -> "BlockGrid | None":
        """None unless they are small fleets, with at most one shape and no bound but delta's."""
        problem = fitted.problem
        parameters = fitted.parameters
        model = fitted.model
        usual = model.offers.common_baseline and model.needs.scaled and not model.offers.repair
        usual = usual and not fitted.spec.coding.sites
        if not usual or not problem.in_wide_blocks or len(parameters.named("shape")) > 1:
            return None
        size = grid_size(fitted, np.arange(problem.blocks.count))
        if problem.blocks.sizes.max() > NORMAL_SHAPE_SYSTEMS or size.nodes == 1:
            return None

        lanes = min(problem.plan.lanes, _MOST_CPU_LANES if on_cpu() else _MOST_GPU_LANES)
        plan = GridPlan(problem.plan._replace(lanes=lanes), size.dispersion_nodes, size.shape_nodes)
        (arrays,) = problem.blocks.arrays
        follow_up = FollowUp(
            *(np.resize(x, problem.blocks.width) for x in problem.blocks.follow_up)
        )
        inputs = (arrays, parameters.fixed_linked, stacked, follow_up)
        firsts = range(0, problem.blocks.count, lanes)
        return cls(fitted, stacked, plan, [_slice_grid(plan, *inputs, np.int32(x)) for x in firsts])

    def __iter__(self) -> Iterator[tuple[np.int32, SliceGrid]]:
        """Each slice's grid, with its first lane."""
        lanes = self.plan.plan.lanes
        return ((np.int32(i * lanes), grid) for i, grid in enumerate(self.slices))

    def nodes(self, fleets: np.ndarray) -> Nodes:
        """Those of these fleets, on the host."""
        by_fleet = []
        for number, lane in zip(*np.divmod(fleets, self.plan.plan.lanes), strict=True):
            weight, _, linked, covariance, _ = self.slices[number]
            by_fleet.append([np.asarray(x)[..., lane] for x in (weight, linked, covariance)])
        return Nodes(*(np.stack(field, axis=-1) for field in zip(*by_fleet, strict=True)))

    def joined(self, parts: Sequence[Array]) -> np.ndarray:
        """The (..., lanes) results of the slices as one (..., fleets) array."""
        return np.concatenate(parts, axis=-1)[..., : self.fitted.problem.blocks.count]


@Kernel
def _slice_grid(
    grid_plan: GridPlan,
    arrays: FleetArrays,
    fixed: Array | None,
    stacked: Array,
    follow_up: FollowUp,
    first: Array,
) -> SliceGrid:
    """The grid of the slice of lanes from `first` on.

    Each node is a maximum with the dispersion and the shape held. Its weight is the likelihood
    there times the prior, with the other parameters integrated out by Laplace's method.
    """
    plan = grid_plan.plan
    fleets, rows, own_follow_up = cut((arrays, stacked, follow_up), first, plan.lanes)
    objective = Objective(plan.model, *in_precision((fleets, fixed), plan.precision))
    solution = Solution.unstack(rows, len(objective.parameters))
    nodes = {"dispersion": grid_plan.dispersion_nodes, "shape": grid_plan.shape_nodes}
    outers = plan.model.outer_parameters(objective.parameters)
    axes = [Axis(outer, nodes[outer.role]) for outer in outers if nodes[outer.role] > 1]

    theta = jnp.where(solution.valid, solution.theta, jnp.nan)
    covariance = working_covariance.function(
        plan.model, fleets, solution.linked, solution.linked_cov
    )
    nesting = _Nesting(solution, own_follow_up, axes)
    maxima, log_weight, missed = nesting.along(0, objective, theta, covariance, rank=0)

    usable = jnp.isfinite(log_weight)[:, None]
    by_parameter = (
        jnp.where(usable, maxima.theta, solution.theta),
        jnp.where(usable, maxima.linked, solution.linked),
        jnp.where(usable[:, None], maxima.linked_cov, 0),
    )
    theta, linked, covariance = (jnp.moveaxis(x, 0, -2) for x in by_parameter)
    weight = normalised(log_weight, usable[:, 0])
    return SliceGrid(weight, theta, linked, covariance, missed & solution.valid)


class _Weighed(NamedTuple):
    """Maxima and their (nodes, lanes) log-weights, and the (lanes,) whose grids missed."""

    maxima: Held
    log_weight: Array
    missed: Array


class _Nesting(NamedTuple):
    """The grids of `axes`, each of which is centred on a node of the one before."""

    solution: Solution
    follow_up: FollowUp
    axes: Sequence[Axis]

    def along(
        self, index: int, objective: Objective, theta: Array, covariance: Array, rank: Array | int
    ) -> _Weighed:
        """The grid of one axis and of those after it, about the maximum `theta` of node `rank`."""
        axis = self.axes[index]
        outer = axis.outer
        parameters = objective.parameters
        i = parameters.position[outer.name]
        held = parameters.mask(*(each.outer.name for each in self.axes[: index + 1]))
        sd: Array
        regression: Array
        if outer.slope:
            sd = self.solution.working_sd(outer.slope, i)
            regression = np.zeros(held.shape)
        else:
            sd = jnp.sqrt(covariance[i, i])
            regression = jnp.where(held, 0, covariance[:, i] / covariance[i, i])
        sd = jnp.minimum(sd, outer.largest_sd)
        u, log_width = map(barrier, nodes_on_line(axis, theta[i], sd, rank))

        def at_node(_: None, node: tuple[Array, Array, Array]) -> tuple[None, _Weighed]:
            value, own_log_width, number = node
            start = namespace(theta).where(
                parameters.mask(outer.name), value, theta + regression * (value - theta[i])
            )
            log_prior_mass = outer.log_prior(start, self.follow_up) + own_log_width
            found = self._at_node(index, objective, start, held, number)
            return None, found._replace(log_weight=found.log_weight + log_prior_mass)

        _, by_node = lax.scan(at_node, None, (u, log_width, jnp.arange(axis.nodes)))
        maxima, log_weight = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_node[:2])
        weight = normalised(log_weight, jnp.isfinite(log_weight))
        values = jnp.repeat(u, len(weight) // len(u), axis=0)
        missed = check_grid(weight, values, theta[i], sd).missed
        return _Weighed(maxima, log_weight, missed | by_node.missed.any(axis=0))

    def _at_node(
        self, index: int, objective: Objective, start: Array, held: np.ndarray, number: Array
    ) -> _Weighed:
        """The maximum at one node of an axis; or, if an axis follows, its grid there."""
        stopping = AT_AN_INNER_NODE
        if self.axes[index].outer.role == "dispersion":
            stopping = Stopping()
            objective = objective.at_dispersion(start.astype(objective.arrays.failures.dtype))
        found = maximise_held(objective, start, held, stopping)
        if index + 1 < len(self.axes):
            inner = self.along(index + 1, objective, found.theta, found.covariance, number)
            return inner._replace(missed=inner.missed | ~found.valid)
        log_weight = jnp.where(found.valid, found.integrated, -np.inf)
        maxima = Held(*(x[None] for x in found))
        return _Weighed(maxima, log_weight[None], missed=jnp.zeros_like(found.valid))
