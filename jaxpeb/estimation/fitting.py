"""Fit real fleets: one with every check, or many with a status each."""

import collections
import itertools
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.estimation.diagnosis import check_identified, check_solved
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.local_problem import FEW_LANES
from jaxpeb.estimation.problem import Problem
from jaxpeb.estimation.solvers import Solver, SolverName, choose_solver
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.block_sizes import lanes_for
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.specification import Specification

_ALWAYS_SEARCH_UP_TO = 256  # a round number of fleets, for which the search takes milliseconds

#: Packed fleets of one shape, by their positions in the user's list.
_Group = dict[int, FleetArrays]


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

    A fleet that the model cannot describe is in no group, and a warning says so.
    """
    chosen = choose_solver(solver, spec)
    groups, refusals = _group_by_shape(fleets, spec)
    if refusals:
        message = f"{len(refusals)} of the fleets get the status no_maximum; first, {refusals[0]}"
        warnings.warn(message, JaxpebWarning, stacklevel=3)
    return [(np.array(list(group)), _fit_group(group, fleets, spec, chosen)) for group in groups]


def _group_by_shape(fleets: Sequence[Fleet], spec: Specification) -> tuple[list[_Group], list[str]]:
    """The groups of fleets that can share a program, and why each other fleet was refused."""
    groups: dict[Hashable, _Group] = collections.defaultdict(dict)
    refusals = []
    for position, fleet in enumerate(fleets):
        try:
            arrays = spec.pack(fleet)
            _check_levels(fleet, spec)
        except InputError as error:
            refusals.append(f"fleet {position}: {error}")
            continue
        leaves, structure = jax.tree.flatten(arrays)
        shapes = tuple(leaf.shape for leaf in leaves)
        groups[structure, shapes][position] = arrays
    return list(groups.values()), refusals


def _check_levels(fleet: Fleet, spec: Specification) -> None:
    """Raise an `InputError` if `fleet` lacks a level of a factor, and so cannot fit its effect."""
    for name, levels in spec.coding.levels.items():
        level = spec.coding.level_of(name, fleet.columns[name])
        windows = np.bincount(level, minlength=len(levels))
        if not windows.all():
            absent = levels[windows.argmin()]
            raise InputError(f"It lacks the level {absent!r} of {name}, which others have.")


def _fit_group(
    group: _Group, fleets: Sequence[Fleet], spec: Specification, solver: Solver | None
) -> Fitted:
    packed = list(group.values())
    few = len(packed) <= _ALWAYS_SEARCH_UP_TO
    lanes = lanes_for(packed[0], spec.model.memory)
    if few:
        lanes = min(lanes, FEW_LANES)
    arrays = [_as_block(packed[i : i + lanes], lanes) for i in range(0, len(packed), lanes)]
    stopped = np.array([fleets[position].failure_truncated.mean() for position in group])
    blocks = FleetBlocks(arrays, len(packed), lanes, stopped)
    return Problem(spec, blocks, solver=solver).solve(thorough=few)


def _as_block(packed: Sequence[FleetArrays], lanes: int) -> FleetArrays:
    """One block of these fleets, which are repeated to fill its lanes."""
    repeated = itertools.islice(itertools.cycle(packed), lanes)
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *repeated)
