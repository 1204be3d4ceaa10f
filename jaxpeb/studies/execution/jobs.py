"""What one thread does at a time: a piece, or several short ones that share a block."""

import math
from collections.abc import Iterable, Iterator

from jaxpeb.estimation.local import solve_separable
from jaxpeb.estimation.problem import Problem
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.devices import chosen_device, usable_devices
from jaxpeb.numerics.execution.rehearsal import rehearsing
from jaxpeb.simulation.sampling import sample_block, sample_shared_block
from jaxpeb.simulation.sharing import Run, SharedReplicates, sharing_key
from jaxpeb.studies.definition import fits_of
from jaxpeb.studies.estimating.block_fit import natural_estimates
from jaxpeb.studies.estimating.estimators import Block
from jaxpeb.studies.execution.pieces import Outcome, columns_of, run_piece
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import Piece
from jaxpeb.studies.summaries.moments import block_moments, moments_of_block, moments_of_stored

Job = tuple[Piece, ...]

_MOST_SHARE_OF_BLOCK = 0.25  # A longer piece gains little from sharing. A round choice.


def jobs_of(prepared: PreparedStudy, pieces: Iterable[Piece]) -> Iterator[Job]:
    """The pieces in their order, with consecutive ones together where they can share a block."""
    job: list[Piece] = []
    job_key = None
    free_lanes = 0
    for piece in pieces:
        key = _sharing_key(prepared, piece)
        if job and key != job_key:
            yield tuple(job)
            job = []
        if key is None:
            yield (piece,)
            continue
        shape = prepared.shape(piece.scenario)
        lanes = math.ceil(piece.size / shape.slice_lanes) * shape.slice_lanes
        if job and lanes > free_lanes:
            yield tuple(job)
            job = []
        if not job:
            job_key = key
            free_lanes = shape.shared_width
        job.append(piece)
        free_lanes -= lanes
    if job:
        yield tuple(job)


@engines.using("xla")
def run_job(prepared: PreparedStudy, job: Job, *, keep_columns: bool) -> list[Outcome]:
    """What `run_piece` gives for each of its pieces."""
    if _sharing_key(prepared, job[0]) is None:
        return [run_piece(prepared, job[0], keep_columns=keep_columns)]
    fleets = _shared_fleets(prepared, job)
    columns = columns_of(prepared, job[0].scenario, Block(fleets, truth={}))
    on_host = [each.take(0, fleets.count) for each in columns]
    outcomes = []
    for piece, offset in zip(job, fleets.offsets, strict=True):
        own = [each.take(offset, offset + piece.size) for each in on_host]
        moments = moments_of_stored(fits_of(prepared.definition, piece.scenario), own, piece.size)
        outcomes.append(Outcome(moments, own if keep_columns else []))
    return outcomes


@engines.using("xla")
def compile_ahead(prepared: PreparedStudy, job: Job) -> None:
    """Compile a job's programs side by side, if its blocks never leave the device.

    In a rehearsal the kernels return zeros, so the host must decide nothing from their results.
    """
    scenario = job[0].scenario
    cell = prepared.cells[scenario]
    one_device = chosen_device() is None and len(usable_devices()) == 1
    if not one_device or not prepared.needs_only_wald(cell):
        return
    kernels = (sample_block, sample_shared_block, solve_separable, natural_estimates, block_moments)
    with rehearsing(*kernels):
        shares = _sharing_key(prepared, job[0]) is not None
        if shares:
            block = Block(_shared_fleets(prepared, job), truth={})
        else:
            block = next(prepared.blocks(cell, 0, 1))
        specs = [candidate.spec for candidate in cell.candidates]
        if not all(Problem(spec, block.fleets.blocks(spec)).separates for spec in specs):
            return
        fits = fits_of(prepared.definition, scenario)
        columns = columns_of(prepared, scenario, block)
        if shares:
            moments_of_stored(fits, columns, job[0].size)
        else:
            moments_of_block(fits, columns, used=1)


def _sharing_key(prepared: PreparedStudy, piece: Piece) -> tuple[object, ...] | None:
    """Pieces that agree in this can share a block. It is None for one that shares with none.

    Only the cheapest studies share, since any other keeps a device busy with one piece.
    """
    cell = prepared.cells[piece.scenario]
    if len(prepared.cells) == 1 or not prepared.needs_only_wald(cell):
        return None
    shape = prepared.shape(piece.scenario)
    if (
        max(prepared.study.replicates, shape.slice_lanes)
        > _MOST_SHARE_OF_BLOCK * shape.shared_width
    ):
        return None
    return sharing_key(shape.scenarios[cell.place]), tuple(x.spec for x in cell.candidates)


def _shared_fleets(prepared: PreparedStudy, job: Job) -> SharedReplicates:
    runs = []
    for piece in job:
        scenarios = prepared.shape(piece.scenario).scenarios
        runs.append(Run(scenarios[prepared.cells[piece.scenario].place], piece.first, piece.size))
    shape = prepared.shape(job[0].scenario)
    return SharedReplicates(runs, shape.shared_lanes, shape.slice_lanes)
