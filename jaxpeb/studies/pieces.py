"""Simulate and fit one piece of a study: a run of replicates of one scenario."""

from typing import NamedTuple, get_args

import jax
import numpy as np

from jaxpeb.estimation.problem import Problem
from jaxpeb.inference.intervals import BatchMethod, choose_method, limits_of, wald_limits
from jaxpeb.inference.quantities import natural
from jaxpeb.simulation.replicates import Replicates
from jaxpeb.studies.grid import Candidate, Cell
from jaxpeb.studies.risk import RISKS, risks
from jaxpeb.studies.study import Run

#: For each fitted model of the scenario, one array a column.
Outcome = list[dict[str, np.ndarray]]


class Piece(NamedTuple):
    """The replicates first <= r < stop of one scenario."""

    scenario: int
    first: int
    stop: int


def piece_size(cells: int) -> int:
    """Replicates a piece: enough to hide the cost of a file, or to fill a GPU."""
    budget, most = (2**17, 2**12) if jax.default_backend() == "cpu" else (2**22, 2**16)
    return 5 << min(max(budget // cells, 1), most).bit_length() - 1


def run_piece(run: Run, piece: Piece) -> Outcome:
    """Every column of these replicates. No replicate is redrawn: a failed fit keeps its status."""
    study, cell, count = run.study, run.cells[piece.scenario], piece.stop - piece.first
    fleets = Replicates(
        cell.scenario, piece.first, count, whole=study.risk or bool(study.statistics)
    )
    # The count of one system, as papers report it. The systems take turns.
    lanes, systems = np.arange(fleets.lanes), cell.scenario.design.systems
    counts = [draw.arrays.failures[(draw.first + lanes) % systems, lanes] for draw in fleets.draws]
    failures = np.concatenate(counts)[:count]
    return [{"failures": failures} | _fit(run, cell, fleets, each) for each in cell.candidates]


def _fit(run: Run, cell: Cell, fleets: Replicates, candidate: Candidate) -> dict[str, np.ndarray]:
    study, spec = run.study, candidate.spec
    fitted = Problem(spec, fleets.blocks(spec), study.precision).solve()
    solution, method = fitted.solution, choose_method(spec, study.intervals, get_args(BatchMethod))
    limits = (
        wald_limits(fitted, study.level)
        if method == "wald"
        else limits_of(fitted, study.level, method)
    )
    columns = {"loglik": solution.loglik}
    for i, (name, link) in enumerate(spec.parameters.links.items()):
        value, se = natural(link, solution.linked[i], solution.linked_cov[i, i])
        columns[name] = value * 0 + spec.fixed[name] if name in spec.fixed else value
        columns[f"{name}_se"], (columns[f"{name}_lower"], columns[f"{name}_upper"]) = (
            se,
            limits[name],
        )
    if study.risk:
        columns |= dict(zip(RISKS, risks(fleets, fitted), strict=True))
    if not fitted.valid.all():
        columns = {name: np.where(fitted.valid, x, np.nan) for name, x in columns.items()}
    if study.statistics:
        params, errors = (
            {k: columns[k + end] for k in spec.parameters.links} for end in ("", "_se")
        )
        columns |= run.statistics.of(fleets, params, errors, cell.truth)
    return columns | {"status": solution.status.astype(np.int8)}
