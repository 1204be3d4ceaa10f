"""Run local maximisations from the host: any fleets, from any starts, through the kernels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxpeb.estimation.local import Plan, Precision, Start, maximise_block, working_covariance
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Penalty
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.solvers import Solver, propose
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.block_sizes import slice_lanes
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.types import Array

FEW_LANES = 32  # enough for one fleet's search or posterior grid in one call
_VECTOR_LANES = 8  # the float64 numbers in a processor's widest vector

_TO_CONVERGENCE = Stopping()


@dataclass(frozen=True)
class LocalProblem:
    """What to fit, to which fleets, and how. Searches, profiles and grids are built on it.

    The methods take `fleets`, the (jobs,) number of each job's fleet. A fleet may occur any number
    of times, as it does with a start at each point of a grid.

    Attributes:
        solver: None is Newton's method.
        repeatable: Whether even the last bits of a fit must not depend on the number of fleets.
    """

    spec: Specification
    blocks: FleetBlocks
    precision: Precision = "float64"
    solver: Solver | None = None
    repeatable: bool = False

    @cached_property
    def plan(self) -> Plan:
        """What selects the program of its kernels."""
        lanes = slice_lanes(self.blocks.lanes)
        if self.spec.model.offers.repair:  # Each gap costs a step, however few lanes share it.
            lanes = max(lanes, min(self.blocks.lanes, FEW_LANES))
        return Plan(self.spec.model, self.precision, lanes)

    @property
    def many_effects(self) -> bool:
        """Whether the effects are so many that they are differentiated as one block."""
        return self.blocks.arrays[0].windows.covariates.many

    @property
    def side_by_side(self) -> bool:
        """Whether Newton's method runs many small fleets at once."""
        return min(self.blocks.width, self.blocks.lanes) >= _VECTOR_LANES and self.solver is None

    @property
    def in_wide_blocks(self) -> bool:
        """Whether they also have few effects, as the kernels that take a whole block need."""
        return self.side_by_side and not self.many_effects

    def maximise(
        self,
        fleets: np.ndarray,
        start: np.ndarray,
        held: np.ndarray | None = None,
        penalty: Penalty | None = None,
        stopping: Stopping = _TO_CONVERGENCE,
    ) -> Solution:
        """One run of Newton's method for each job, whatever the `solver`.

        Args:
            start: The (p, jobs) theta; NaN takes the model's own starting value.
            held: (p, 1), True for the parameters that stay where they start.
            penalty: Subtracted from each job's log-likelihood.
        """
        parameters = self.spec.parameters
        if held is None:
            held = parameters.mask()
        fixed = parameters.fixed_linked
        if self.blocks.lanes <= FEW_LANES and not self.many_effects:
            # With neutral values in place of None, all the runs on a few fleets share one program.
            # A large batch gains more from a program without their arithmetic.
            if fixed is None:
                fixed = np.full(held.shape, np.nan)
            if penalty is None:
                penalty = Penalty.none(len(fleets))

        def run(
            arrays: FleetArrays,
            lane: np.ndarray,
            jobs: tuple[np.ndarray, Penalty | None],
            used: int,
        ) -> Array:
            theta, own_penalty = jobs
            own_start = Start(theta, held, own_penalty)
            settings = np.array([used, *stopping], float)
            plan = self.plan._replace(lanes=min(self.plan.lanes, len(lane)))
            return maximise_block(plan, arrays, lane, own_start, fixed, settings)

        rows = self.blocks.map_in_place(run, fleets, (start, penalty))
        return Solution.unstack(rows, len(start))

    def proposed(self, solver: Solver, fleets: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The (p, jobs) theta that another solver reaches from the (p, jobs) `start`."""
        fixed = self.spec.parameters.fixed_linked

        def run(arrays: FleetArrays, theta: np.ndarray, _: int) -> Array:
            return propose((self.spec.model, solver), arrays, fixed, theta)

        return self.blocks.map(run, fleets, start)

    def working_covariance(
        self, fleets: np.ndarray, linked: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        """The (p, p, jobs) covariance of theta, from that of the (p, jobs) `linked`."""

        def run(arrays: FleetArrays, estimate: tuple[np.ndarray, np.ndarray], _: int) -> Array:
            return working_covariance(self.spec.model, arrays, *estimate)

        return self.blocks.map(run, fleets, (linked, covariance))
