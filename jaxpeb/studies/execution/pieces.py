"""Simulate and fit one piece of a study: a run of replicates of one scenario."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.estimation.local import solve_separable
from jaxpeb.estimation.problem import Problem
from jaxpeb.estimation.status import Status
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.devices import chosen_device, on_cpu, usable_devices
from jaxpeb.numerics.execution.rehearsal import rehearsing
from jaxpeb.simulation.sampling import sample_block
from jaxpeb.studies.estimating.estimators import Work, natural_estimates
from jaxpeb.studies.run import Definition, Run, extras_of
from jaxpeb.studies.summaries.tally import Moments, Rows, block_moments, tally

_TALLY_LANES = 10_240  # of stored replicates at a time, as they were tallied when they were made


class Piece(NamedTuple):
    """The replicates first <= r < stop of one scenario."""

    scenario: int
    first: int
    stop: int


class Outcome(NamedTuple):
    """For each estimator, a piece's moments, and its columns if they were asked for."""

    tallies: list[Moments]
    rows: list[Rows] | None


def piece_size(cells: int) -> int:
    """The replicates of a piece: enough to hide the cost of a file, or to fill a GPU."""
    budget, most = (2**17, 2**12) if on_cpu() else (2**22, 2**16)
    return 5 << min(max(budget // cells, 1), most).bit_length() - 1


# Always compiled, so that a replicate is the same to the last bit wherever and whenever it runs.
@engines.using("xla")
def run_piece(run: Run, piece: Piece, *, with_rows: bool = False) -> Outcome:
    """No replicate is redrawn: a failed fit keeps its status, and has NaN for all else."""
    fits, tallies, kept = run.definition["scenarios"][piece.scenario]["fits"], [], []
    for work in run.blocks(run.cells[piece.scenario], piece.first, piece.stop):
        rows, used = _rows_of(run, piece.scenario, work), work.fleets.count
        tallies.append([tally(fit, part, used) for fit, part in zip(fits, rows, strict=True)])
        if with_rows:
            kept.append(jax.tree.map(lambda x, used=used: np.asarray(x)[..., :used], rows))
    joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *kept) if kept else None
    return Outcome(_merged(tallies), joined and [_blanked(part) for part in joined])


def _rows_of(run: Run, scenario: int, work: Work) -> list[Rows]:
    """Each estimator's columns for one block."""
    found = [estimator.estimate(work) for estimator in run.estimators(run.cells[scenario])]
    extras = [run.extras(work, fit) for fit in work.fits]
    extras += [{}] * (len(found) - len(extras))
    fits, rows = run.definition["scenarios"][scenario]["fits"], []
    for estimates, columns, fit in zip(found, extras, fits, strict=True):
        ordered = tuple(columns[name] for name in extras_of(run.definition, fit))
        rows.append(Rows(estimates, work.fleets.draws[0].one_count, ordered))
    return rows


@engines.using("xla")
def compile_ahead(run: Run, scenario: int) -> None:
    """Compile a scenario's programs side by side, if its blocks never leave the device."""
    cell, fits = run.cells[scenario], run.definition["scenarios"][scenario]["fits"]
    one_device = chosen_device() is None and len(usable_devices()) == 1
    if not one_device or not run.is_plain(cell):
        return
    with rehearsing(sample_block, solve_separable, natural_estimates, block_moments):
        work = next(run.blocks(cell, 0, 1))
        problems = (Problem(x.spec, work.fleets.blocks(x.spec)) for x in cell.candidates)
        if all(problem.separates for problem in problems):
            for fit, rows in zip(fits, _rows_of(run, scenario, work), strict=True):
                tally(fit, rows, 1)


@engines.using("xla")
def tally_rows(definition: Definition, piece: Piece, rows: list[Rows]) -> list[Moments]:
    """The moments of these replicates, from columns that may go on beyond them."""
    fits, tallies = definition["scenarios"][piece.scenario]["fits"], []
    for first in range(0, piece.stop - piece.first, _TALLY_LANES):
        used = min(piece.stop - piece.first - first, _TALLY_LANES)

        def lanes(x: np.ndarray, first: int = first, used: int = used) -> np.ndarray:
            return np.pad(
                x[..., first : first + used], [(0, 0)] * (x.ndim - 1) + [(0, _TALLY_LANES - used)]
            )

        parts = jax.tree.map(lanes, rows)
        tallies.append([tally(fit, part, used) for fit, part in zip(fits, parts, strict=True)])
    return _merged(tallies)


def _merged(tallies: list[list[Moments]]) -> list[Moments]:
    return [functools.reduce(Moments.merged, parts) for parts in zip(*tallies, strict=True)]


def _blanked(rows: Rows) -> Rows:
    valid = rows.estimates.status <= Status.BOUNDARY
    return rows._replace(extras=tuple(np.where(valid, x, np.nan) for x in rows.extras))
