"""Simulate and fit one piece of a study: a run of replicates of one scenario."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.estimation.status import Status
from jaxpeb.numerics import engines
from jaxpeb.numerics.devices import on_cpu
from jaxpeb.studies.run import Definition, Run, extras_of
from jaxpeb.studies.tally import Moments, Rows, tally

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
    cell, fits = run.cells[piece.scenario], run.definition["scenarios"][piece.scenario]["fits"]
    tallies, kept = [], []
    for work in run.blocks(cell, piece.first, piece.stop):
        draw = work.fleets.draws[0]
        found = [estimator.estimate(work) for estimator in run.estimators(cell)]
        extras = [run.extras(work, fit) for fit in work.fits]
        extras += [{}] * (len(found) - len(extras))
        rows = [
            Rows(
                estimates,
                draw.one_count,
                tuple(columns[name] for name in extras_of(run.definition, fit)),
            )
            for estimates, columns, fit in zip(found, extras, fits, strict=True)
        ]
        tallies.append([tally(fit, part, draw.used) for fit, part in zip(fits, rows, strict=True)])
        if with_rows:
            kept.append(jax.tree.map(lambda x, used=draw.used: np.asarray(x)[..., :used], rows))
    joined = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *kept) if kept else None
    return Outcome(_merged(tallies), joined and [_blanked(part) for part in joined])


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
