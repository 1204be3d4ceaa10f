"""Whether a study's own code gives some replicates again: later, or in another process."""

import math
from collections.abc import Sequence

import numpy as np

from jaxpeb.studies.definition import extra_names_of, fits_of, is_own_estimator
from jaxpeb.studies.estimating.block_fit import Estimates
from jaxpeb.studies.execution.pieces import run_piece
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import Piece
from jaxpeb.studies.summaries.moments import Moments, ReplicateColumns

# Round choices: enough to show a changed formula, and few enough to take seconds.
_MOST_SCENARIOS = 12
_MOST_REPLICATES = 64
# Round choices too. They let pass the rounding of another machine or another version of JAX, and
# where Newton's method stops, but not another formula.
_RELATIVE_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}
_ABSOLUTE_TOLERANCE = 1e-9
# Rounding may tip a likelihood's fit between success and failure, in this round share at most.
_MOST_TIPPED = {"float64": 0.02, "float32": 0.1}


def sample_of(pieces: Sequence[Piece]) -> list[Piece]:
    """Of these sorted pieces, the first of several scenarios that are spread over the grid."""
    first_of: dict[int, Piece] = {}
    for piece in pieces:
        first_of.setdefault(piece.scenario, piece)
    from_last = list(reversed(first_of.values()))
    step = max(math.ceil(len(from_last) / _MOST_SCENARIOS), 1)
    return from_last[::step]


def beginning(piece: Piece, most: int = _MOST_REPLICATES) -> Piece:
    """Its first few replicates."""
    return piece._replace(stop=min(piece.stop, piece.first + most))


def first_difference(
    prepared: PreparedStudy, piece: Piece, before: Sequence[ReplicateColumns]
) -> str | None:
    """In words, the first columns of `piece` that do not come out as `before`; None if all do."""
    definition = prepared.definition
    fits = fits_of(definition, piece.scenario)
    again = run_piece(prepared, piece, keep_columns=True).columns
    for fit, whole, new in zip(fits, before, again, strict=True):
        old = whole.take(0, piece.size)
        is_own = is_own_estimator(definition, fit)
        differing = _differing(prepared, old, new, extra_names_of(definition, fit), is_own=is_own)
        if differing:
            return f"the {differing[0]} of {fit['model']} in scenario {piece.scenario}"
    return None


def same_moments(before: Sequence[Moments], again: Sequence[Moments], precision: str) -> bool:
    """Whether two runs have the same counts and means."""
    return all(
        np.array_equal(old.n, new.n) and _close(old.mean, new.mean, precision)
        for old, new in zip(before, again, strict=True)
    )


def _differing(
    prepared: PreparedStudy,
    old: ReplicateColumns,
    new: ReplicateColumns,
    extras: Sequence[str],
    *,
    is_own: bool,
) -> list[str]:
    """The names of the columns in which one estimator's results differ.

    Other fleets, or other failed fits, make the rest meaningless, so they are named alone. The
    values are compared in the replicates that have a fit both times.
    """
    precision = prepared.study.precision
    if not np.array_equal(old.failures, new.failures):
        return ["fleets"]
    tipped = np.mean(old.estimates.valid != new.estimates.valid)
    if tipped > (0 if is_own else _MOST_TIPPED[precision]):
        return ["failed fits"]

    def by_name(columns: ReplicateColumns) -> dict[str, np.ndarray]:
        named = _by_name(columns.estimates)
        # Limits that are searched for follow from the likelihood, which is compared. An earlier
        # release may have searched in another way.
        if prepared.first_version < 3 and not is_own and prepared.study.intervals != "wald":
            del named["limits"]
        named.update(zip(extras, map(np.asarray, columns.extras), strict=True))
        both_valid = old.estimates.valid & new.estimates.valid
        return {name: values[..., both_valid] for name, values in named.items()}

    again = by_name(new)
    return [name for name, x in by_name(old).items() if not _close(x, again[name], precision)]


def _by_name(estimates: Estimates) -> dict[str, np.ndarray]:
    values = np.asarray(estimates.values)
    return {
        "estimates": values[0],
        "standard errors": values[1],
        "limits": values[2:],
        "log-likelihoods": np.asarray(estimates.loglik),
    }


def _close(one: np.ndarray, other: np.ndarray, precision: str) -> bool:
    tolerance = _RELATIVE_TOLERANCE[precision]
    return np.allclose(one, other, tolerance, _ABSOLUTE_TOLERANCE, equal_nan=True)
