"""Is this the study that a folder holds, or one that grows it?"""

import collections
import json
import math
from pathlib import Path

import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.studies.definition import Definition, fits_of
from jaxpeb.studies.execution.pieces import run_piece
from jaxpeb.studies.execution.prepared import PreparedStudy
from jaxpeb.studies.execution.schedule import Piece
from jaxpeb.studies.storage.manifest import Manifest
from jaxpeb.studies.summaries.moments import ReplicateColumns

# Round choices: enough to show a changed formula, and few enough to take seconds.
_RERUN_SCENARIOS = 12
_RERUN_REPLICATES = 64
# Round choices too. They let pass the rounding of another machine or another version of JAX, and
# where Newton's method stops, but not another formula.
_RELATIVE_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}
_ABSOLUTE_TOLERANCE = 1e-9


def stored_order(path: Path, manifest: Manifest, prepared: PreparedStudy) -> list[int]:
    """The positions of the study's scenarios: first the folder's, in its order, then any others.

    It refuses a study whose settings differ, or that lacks one of the folder's scenarios.
    """
    stored = manifest["study"]
    ours: Definition = json.loads(json.dumps(prepared.definition))  # as it would be read back
    settings = (stored.keys() | ours.keys()) - {"designs", "scenarios"}
    differing = sorted(key for key in settings if stored.get(key) != ours.get(key))
    stored_code = manifest.get("own_code", {})
    for name, fingerprint in prepared.own_code.items():
        if name in stored_code and stored_code[name] != fingerprint:
            differing.append(f"settings of {name}")

    positions = {key: i for i, key in enumerate(_scenario_keys(ours))}
    stored_keys = _scenario_keys(stored)
    if differing or any(key not in positions for key in stored_keys):
        raise InputError(
            f"{path} holds another study, which differs in its "
            f"{' and '.join(differing) or 'scenarios'}. A study may gain scenarios, but must keep "
            "those that are stored. Choose another --out."
        )
    order = [positions[key] for key in stored_keys]
    gained = set(range(len(prepared.cells))) - set(order)
    return order + sorted(gained)


def _scenario_keys(definition: Definition) -> list[tuple[str, int]]:
    """What identifies each scenario in any grid: its content, and which occurrence of that it is.

    A value may be listed twice. The design's labels are left out, as they depend on the grid.
    """
    keys = []
    occurrences: collections.Counter[str] = collections.Counter()
    for scenario in definition["scenarios"]:
        content = (
            scenario["labels"]["data_model"],
            scenario["labels"]["sampling"],
            definition["designs"][scenario["design"]],
            scenario["truth"],
            scenario["fits"],
        )
        text = json.dumps(_as_floats(content), sort_keys=True)
        occurrences[text] += 1
        keys.append((text, occurrences[text]))
    return keys


def _as_floats(value: object) -> object:
    """A JSON value with 10 and 10.0 alike, and without the last bits, in which machines differ."""
    if isinstance(value, dict):
        return {key: _as_floats(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_as_floats(part) for part in value]
    if isinstance(value, int | float):
        return float(f"{value:.12g}")
    return value


def pieces_to_rerun(pieces: list[Piece]) -> list[Piece]:
    """Of these sorted pieces, the first of several scenarios that are spread over the grid."""
    first_of: dict[int, Piece] = {}
    for piece in pieces:
        first_of.setdefault(piece.scenario, piece)
    from_last = list(reversed(first_of.values()))
    step = max(math.ceil(len(from_last) / _RERUN_SCENARIOS), 1)
    return from_last[::step]


def check_reproduced(
    path: Path, prepared: PreparedStudy, piece: Piece, stored: list[ReplicateColumns]
) -> None:
    """Refuse a study whose own code does not give the first replicates of a stored piece again."""
    count = min(piece.size, _RERUN_REPLICATES)
    beginning = piece._replace(stop=piece.first + count)
    fresh = run_piece(prepared, beginning, keep_columns=True).columns
    tolerance = _RELATIVE_TOLERANCE[prepared.study.precision]
    fits = fits_of(prepared.definition, piece.scenario)
    for fit, before, again in zip(fits, stored, fresh, strict=True):
        if not _agree(before.take(0, count), again, tolerance):
            raise InputError(
                f"{path} holds another study: your own code no longer gives its replicates of "
                f"{fit['model']} in scenario {piece.scenario}. A model, statistic or estimator has "
                "changed, or draws random numbers other than the replicate's. Choose another --out."
            )


def _agree(before: ReplicateColumns, again: ReplicateColumns, tolerance: float) -> bool:
    """Whether the counts are equal, and the results close wherever both fits succeeded.

    Rounding may tip a fit between success and failure, but not every one that had succeeded.
    """
    if not np.array_equal(before.failures, again.failures):
        return False
    both_valid = before.estimates.valid & again.estimates.valid
    if before.estimates.valid.any() and not both_valid.any():
        return False
    for x, y in zip(_results(before), _results(again), strict=True):
        if not np.allclose(
            x[..., both_valid], y[..., both_valid], tolerance, _ABSOLUTE_TOLERANCE, equal_nan=True
        ):
            return False
    return True


def _results(columns: ReplicateColumns) -> list[np.ndarray]:
    """What is compared: the estimates, the log-likelihood and the extras, but no intervals."""
    estimate, _, _, _ = columns.estimates.values
    return [np.asarray(x) for x in (estimate, columns.estimates.loglik, *columns.extras)]
