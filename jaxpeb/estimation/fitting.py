"""Fit real fleets: one with every check, or many with a status each."""

import collections
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.estimation.diagnosis import check_identified, check_solved
from jaxpeb.estimation.problem import FEW_LANES, Fitted, Problem
from jaxpeb.estimation.solvers import SolverName, choose_solver
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.blocks import FleetBlocks, lanes_for
from jaxpeb.models.specification import Specification

_ALWAYS_SEARCH_UP_TO = 256  # fleets, for which the search takes only milliseconds


def single_blocks(fleet: Fleet, spec: Specification) -> FleetBlocks:
    """One checked fleet, ready for kernels."""
    arrays = spec.pack(fleet)
    lanes = min(lanes_for(arrays, spec.model.memory), FEW_LANES)
    return FleetBlocks([arrays], 1, lanes, fleet.failure_truncated.mean())


def fit_one(
    fleet: Fleet, spec: Specification, solver: SolverName = "newton", *, thorough: bool = True
) -> Fitted:
    """The global maximum for `fleet`, or an error that says why it has none.

    Unless it is `thorough`, it searches only if the fleet may have a second maximum.
    """
    problem = Problem(spec, single_blocks(fleet, spec), solver=choose_solver(solver, spec))
    check_identified(fleet, spec)
    fitted = problem.solve(thorough=thorough)
    check_solved(fitted.solution, fleet, spec, solver)
    return replace(fitted, fleet=fleet)


def fit_many(
    fleets: Sequence[Fleet], spec: Specification, solver: SolverName
) -> list[tuple[np.ndarray, Fitted]]:
    """The fits of `fleets` in groups of one shape, each with the positions of its fleets.

    A fleet that the model cannot describe is in no group.
    """
    chosen, groups, refused = choose_solver(solver, spec), collections.defaultdict(list), []
    for position, fleet in enumerate(fleets):
        try:
            arrays = spec.pack(fleet)
            _check_levels(fleet, spec)
        except InputError as error:
            refused.append(f"fleet {position}: {error}")
            continue
        leaves, tree = jax.tree.flatten(arrays)
        groups[tree, tuple(leaf.shape for leaf in leaves)].append((position, arrays))
    if refused:
        message = f"{len(refused)} of the fleets get the status no_maximum; first, {refused[0]}"
        warnings.warn(message, JaxpebWarning, stacklevel=3)
    fits = []
    for group in groups.values():
        positions, packed = zip(*group, strict=True)
        few, lanes = len(packed) <= _ALWAYS_SEARCH_UP_TO, lanes_for(packed[0], spec.model.memory)
        lanes = min(lanes, FEW_LANES) if few else lanes
        stacks = [_stack(packed[i : i + lanes], lanes) for i in range(0, len(packed), lanes)]
        stopped = np.array([fleets[i].failure_truncated.mean() for i in positions])
        problem = Problem(spec, FleetBlocks(stacks, len(packed), lanes, stopped), solver=chosen)
        fits.append((np.array(positions), problem.solve(thorough=few)))
    return fits


def _check_levels(fleet: Fleet, spec: Specification) -> None:
    for name, levels in spec.coding.levels.items():
        present = np.bincount(
            spec.coding.level_of(name, fleet.columns[name]), minlength=len(levels)
        )
        if not present.all():
            absent = levels[present.argmin()]
            raise InputError(f"It lacks the level {absent!r} of {name}, which others have.")


def _stack(packed: Sequence[FleetArrays], lanes: int) -> FleetArrays:
    """One block of these fleets, which are repeated to fill its lanes."""
    repeated = itertools.islice(itertools.cycle(packed), lanes)
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *repeated)
