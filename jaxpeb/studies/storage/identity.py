"""Is this the study that a folder holds, or one that grows it?"""

import json
from pathlib import Path

import jax
import numpy as np

from jaxpeb.errors import InputError
from jaxpeb.estimation.status import Status
from jaxpeb.studies.execution.pieces import Piece, run_piece
from jaxpeb.studies.run import Definition, Run
from jaxpeb.studies.summaries.tally import Rows

_RERUN_SCENARIOS, _RERUN_REPLICATES = 12, 64  # enough to show a changed formula, in seconds


def stored_order(path: Path, manifest: dict, run: Run) -> list[int]:
    """The run's scenarios: first those of the folder in its order, and then any new ones."""
    stored, ours = manifest["study"], json.loads(json.dumps(run.definition))
    settings = (stored.keys() | ours.keys()) - {"designs", "scenarios"}
    differing = sorted(key for key in settings if stored.get(key) != ours.get(key))
    theirs = manifest.get("own_code", {})
    differing += [f"settings of {k}" for k, x in run.own_code.items() if theirs.get(k, x) != x]
    places = {key: i for i, key in enumerate(_scenario_keys(ours))}
    order = [places.get(key, -1) for key in _scenario_keys(stored)]
    if differing or -1 in order:
        raise InputError(
            f"{path} holds another study, which differs in its "
            f"{' and '.join(differing) or 'scenarios'}. A study may gain scenarios, but must keep "
            "those that are stored. Choose another --out."
        )
    return order + sorted(set(range(len(run.cells))) - set(order))


def reruns(pieces: list[Piece]) -> list[Piece]:
    """A first piece of several scenarios, spread over the grid."""
    firsts = list({piece.scenario: piece for piece in reversed(pieces)}.values())
    return firsts[:: -(-len(firsts) // _RERUN_SCENARIOS) or 1]


def check_reproduced(path: Path, run: Run, piece: Piece, stored: list[Rows]) -> None:
    """Refuse a run whose own code does not give the first replicates of this stored piece again."""
    count = min(piece.stop - piece.first, _RERUN_REPLICATES)
    fresh = run_piece(run, piece._replace(stop=piece.first + count), with_rows=True).rows or []
    tolerance = 1e-5 if run.study.precision == "float64" else 1e-2
    for fit, old, new in zip(
        run.definition["scenarios"][piece.scenario]["fits"], stored, fresh, strict=True
    ):
        before = jax.tree.map(lambda x: x[..., :count], old)
        valid = (before.estimates.status <= Status.BOUNDARY) & (
            new.estimates.status <= Status.BOUNDARY
        )
        pairs = zip(
            *((x.estimates.values[0], x.estimates.loglik, *x.extras) for x in (before, new)),
            strict=True,
        )
        same = all(
            np.allclose(a[..., valid], b[..., valid], tolerance, 1e-9, equal_nan=True)
            for a, b in pairs
        )
        if not (
            same
            and np.array_equal(before.failures, new.failures)
            and valid.any() == np.any(before.estimates.status <= Status.BOUNDARY)
        ):
            raise InputError(
                f"{path} holds another study: your own code no longer gives its replicates of "
                f"{fit['model']} in scenario {piece.scenario}. A model, statistic or estimator has "
                "changed, or draws random numbers other than the replicate's. Choose another --out."
            )


def _scenario_keys(definition: Definition) -> list[str]:
    keys: list[str] = []
    seen: dict[str, int] = {}
    for scenario in definition["scenarios"]:
        labels, design = scenario["labels"], definition["designs"][scenario["design"]]
        parts = (
            labels["data_model"],
            labels["sampling"],
            design,
            scenario["truth"],
            scenario["fits"],
        )
        key = json.dumps(_as_floats(parts), sort_keys=True)
        seen[key] = seen.get(key, 0) + 1  # A value may be listed twice.
        keys.append(f"{seen[key]}{key}")
    return keys


def _as_floats(value: object) -> object:
    """`value` with 10 and 10.0 alike."""
    if isinstance(value, dict):
        return {key: _as_floats(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_as_floats(x) for x in value]
    return float(f"{value:.12g}") if isinstance(value, int | float) else value
