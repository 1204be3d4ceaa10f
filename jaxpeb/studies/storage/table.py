"""A piece's columns as a table of replicates."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from jaxpeb.estimation.status import STATUS_NAMES, Status
from jaxpeb.studies.estimating.estimators import Estimates
from jaxpeb.studies.execution.pieces import Piece
from jaxpeb.studies.run import Definition, extras_of
from jaxpeb.studies.summaries.tally import Rows

WORDS = ["model", "sampling", "status"]
_ENDS = ("", "_se", "_lower", "_upper")


def to_table(definition: Definition, piece: Piece, rows: Sequence[Rows]) -> pa.Table:
    """One row for each replicate and estimator. The columns of `WORDS` are dictionaries."""
    scenario, count = definition["scenarios"][piece.scenario], piece.stop - piece.first
    labels, length, named = scenario["labels"], count * len(rows), []
    for fit, (estimates, failures, extras) in zip(scenario["fits"], rows, strict=True):
        columns = {"status": estimates.status, "loglik": estimates.loglik, "failures": failures}
        for end, values in zip(_ENDS, estimates.values, strict=True):
            columns |= {name + end: x for name, x in zip(fit["truth"], values, strict=True)}
        named.append(columns | dict(zip(extras_of(definition, fit), extras, strict=True)))

    def words(codes: np.ndarray, names: Sequence[str]) -> pa.Array:
        return pa.DictionaryArray.from_arrays(codes.astype(np.int32), pa.array(names, pa.string()))

    def joined(name: str) -> np.ndarray:
        parts = [x[name] if name in x else np.full(count, np.nan) for x in named]
        return np.concatenate(parts) if len(parts) > 1 else np.asarray(parts[0])

    every = definition["scenarios"]
    truths = dict.fromkeys(f"true_{name}" for each in every for name in each["truth"])
    quantities = dict.fromkeys(
        name for each in every for fit in each["fits"] for name in fit["truth"]
    )
    numbers = [
        "loglik",
        "failures",
        *(k + end for k in quantities for end in _ENDS),
        *extras_of(definition),
    ]
    return pa.table(
        {
            "scenario": np.full(length, piece.scenario, np.int32),
            "replicate": np.tile(np.arange(piece.first, piece.stop), len(rows)),
            "model": words(
                np.arange(len(rows)).repeat(count), [fit["model"] for fit in scenario["fits"]]
            ),
            "sampling": words(np.zeros(length), [labels["sampling"]]),
            "systems": np.full(length, labels["systems"], np.int32),
            **{name: np.full(length, labels.get(name, np.nan), float) for name in truths},
            "status": words(joined("status"), STATUS_NAMES.tolist()),
            **{name: joined(name) for name in numbers},
        }
    )


def from_table(definition: Definition, piece: Piece, table: pa.Table) -> list[Rows]:
    """The columns that `to_table` laid out. It raises a `ValueError` if they cannot be those."""
    fits, count = definition["scenarios"][piece.scenario]["fits"], piece.stop - piece.first

    def column(name: str, i: int) -> np.ndarray:
        return table[name].to_numpy().reshape(len(fits), count)[i]

    words = table["status"].combine_chunks().dictionary_encode()
    codes = np.array(
        [STATUS_NAMES.tolist().index(x) for x in words.dictionary.to_pylist()], np.int8
    )
    status, rows = codes[words.indices.to_numpy()].reshape(len(fits), count), []
    for i, fit in enumerate(fits):
        values = np.array([[column(name + end, i) for name in fit["truth"]] for end in _ENDS])
        estimates = Estimates(status[i], column("loglik", i), values)
        if not np.array_equal(column("replicate", i), np.arange(piece.first, piece.stop)):
            raise ValueError("The replicates are not those of the file's name.")
        if (
            fit["model"] not in definition.get("estimators", ())
            and definition["intervals"] != "bootstrap"
        ):
            _check_plausible(estimates)
        rows.append(
            Rows(
                estimates,
                column("failures", i),
                tuple(column(x, i) for x in extras_of(definition, fit)),
            )
        )
    return rows


def _check_plausible(estimates: Estimates) -> None:
    """Pieces of version 1 have no checksums, but a stretch of zeros in them breaks these rules."""
    estimate, se, lower, upper = estimates.values[..., estimates.status <= Status.BOUNDARY]
    slack = 1e-3 * abs(estimate) + 1e-6
    broken = (estimate + slack < lower) | (estimate - slack > upper) | ((se == 0) & (estimate != 0))
    if broken.sum() > 16:  # A few profile limits may miss their estimate by themselves.
        raise ValueError("The estimates do not agree with their errors and intervals.")
