"""Simulate and fit one piece of a study: a run of replicates of one scenario."""

from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.numerics.execution import engines
from jaxpeb.studies.definition import extra_names_of, fits_of, is_own_estimator
from jaxpeb.studies.estimating.estimators import Block
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import Piece
from jaxpeb.studies.summaries.moments import (
    Moments,
    ReplicateColumns,
    merge_blocks,
    moments_of_block,
)


class Outcome(NamedTuple):
    """A piece's `moments_of_block`, and each estimator's columns, or [] if they were not kept."""

    moments: list[Moments]
    columns: list[ReplicateColumns]


# Always compiled, so that a replicate is the same to the last bit wherever and whenever it runs.
@engines.using("xla")
def run_piece(prepared: PreparedStudy, piece: Piece, *, keep_columns: bool = False) -> Outcome:
    """Draw the piece's fleets a block at a time, apply every estimator, and take the moments.

    No replicate is redrawn: a failed fit keeps its status and its count of failures, and has NaN
    for all else.
    """
    fits = fits_of(prepared.definition, piece.scenario)
    cell = prepared.cells[piece.scenario]
    moments = []
    kept = []
    for block in prepared.blocks(cell, piece.first, piece.stop):
        columns = columns_of(prepared, piece.scenario, block)
        used = block.fleets.count
        moments.append(moments_of_block(fits, columns, used))
        if keep_columns:
            kept.append([each.take(0, used) for each in columns])
    joined = [_joined(parts) for parts in zip(*kept, strict=True)]
    return Outcome(merge_blocks(moments), joined)


def columns_of(prepared: PreparedStudy, scenario: int, block: Block) -> list[ReplicateColumns]:
    """Each estimator's columns for one block."""
    definition = prepared.definition
    estimators = prepared.estimators(prepared.cells[scenario])
    # All estimates come first, since an extra such as `aic_best` compares the models.
    estimates = [block.apply(estimator) for estimator in estimators]
    failures = block.fleets.one_count
    columns = []
    for i, fit in enumerate(fits_of(definition, scenario)):
        by_name = {} if is_own_estimator(definition, fit) else prepared.extras(block, block.fits[i])
        extras = tuple(by_name[name] for name in extra_names_of(definition, fit))
        columns.append(ReplicateColumns(estimates[i], failures, extras))
    return columns


def _joined(blocks: tuple[ReplicateColumns, ...]) -> ReplicateColumns:
    """One estimator's columns over several blocks, with NaN for the extras of failed fits."""
    whole = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *blocks)
    valid = whole.estimates.valid
    return whole._replace(extras=tuple(np.where(valid, extra, np.nan) for extra in whole.extras))
