"""A piece's columns as a table of replicates, and back. `docs/formats.md` lists the columns."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from jaxpeb.estimation.status import STATUS_NAMES
from jaxpeb.numerics.types import Array
from jaxpeb.studies.definition import (
    Definition,
    FitDefinition,
    extra_names,
    extra_names_of,
    fits_of,
    is_own_estimator,
)
from jaxpeb.studies.estimating.block_fit import Estimates
from jaxpeb.studies.execution.schedule import Piece
from jaxpeb.studies.summaries.moments import ReplicateColumns

if TYPE_CHECKING:
    import pandas as pd

#: In a table, these hold codes into a short list of texts.
TEXT_COLUMNS = ["model", "sampling", "status"]
# What follows a quantity's name in its four columns, in the order of `Estimates.values`.
_SUFFIXES = ("", "_se", "_lower", "_upper")

# Round choices, for telling damage from honest results. A limit is found only to a tolerance, so it
# may miss its estimate by this slack. A few profile limits of a piece may miss it by more, whereas
# a lost disk sector of 512 bytes zeroes 64 numbers.
_RELATIVE_SLACK = 1e-3
_ABSOLUTE_SLACK = 1e-6
_MOST_IMPLAUSIBLE = 16


def to_table(definition: Definition, piece: Piece, columns: Sequence[ReplicateColumns]) -> pa.Table:
    """One row for each estimator and replicate: all of the first estimator's, then the next's.

    Every piece has the columns of the whole study, with NaN in those that do not apply to a row.
    """
    fits = fits_of(definition, piece.scenario)
    labels = definition["scenarios"][piece.scenario]["labels"]
    named = [_by_name(definition, fit, each) for fit, each in zip(fits, columns, strict=True)]
    length = len(fits) * piece.size

    def joined(name: str) -> np.ndarray:
        parts = [each[name] if name in each else np.full(piece.size, np.nan) for each in named]
        if len(parts) == 1:
            return np.asarray(parts[0])  # without a copy
        return np.concatenate(parts)

    estimator = np.arange(len(fits)).repeat(piece.size)
    table = {
        "scenario": np.full(length, piece.scenario, np.int32),
        "replicate": np.tile(np.arange(piece.first, piece.stop), len(fits)),
        "model": _text_column(estimator, [fit["model"] for fit in fits]),
        "sampling": _text_column(np.zeros(length), [str(labels["sampling"])]),
        "systems": np.full(length, labels["systems"], np.int32),
    }
    for name in _truth_columns(definition):
        table[name] = np.full(length, labels.get(name, np.nan), float)
    table["status"] = _text_column(joined("status"), STATUS_NAMES.tolist())
    for name in ("loglik", "failures", *_estimate_columns(definition), *extra_names(definition)):
        table[name] = joined(name)
    return pa.table(table)


def _by_name(
    definition: Definition, fit: FitDefinition, columns: ReplicateColumns
) -> dict[str, Array]:
    """One estimator's columns, under their names in the table."""
    estimates = columns.estimates
    named = {"status": estimates.status, "loglik": estimates.loglik, "failures": columns.failures}
    for suffix, by_quantity in zip(_SUFFIXES, estimates.values, strict=True):
        for name, values in zip(fit["truth"], by_quantity, strict=True):
            named[name + suffix] = values
    named.update(zip(extra_names_of(definition, fit), columns.extras, strict=True))
    return named


def _text_column(codes: np.ndarray, texts: Sequence[str]) -> pa.Array:
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), pa.array(texts, pa.string()))


def _truth_columns(definition: Definition) -> list[str]:
    """One for each parameter of any true model."""
    parameters: dict[str, float] = {}
    for scenario in definition["scenarios"]:
        parameters.update(scenario["truth"])
    return [f"true_{name}" for name in parameters]


def _estimate_columns(definition: Definition) -> list[str]:
    """Four for each quantity that any estimator reports."""
    quantities: dict[str, float | None] = {}
    for scenario in definition["scenarios"]:
        for fit in scenario["fits"]:
            quantities.update(fit["truth"])
    names = []
    for quantity in quantities:
        names += [quantity + suffix for suffix in _SUFFIXES]
    return names


def repeating_columns(table: pa.Table) -> list[str]:
    """The columns that have few different values: the labels, the status and the failures."""
    labels = table.column_names[: table.column_names.index("loglik")]
    labels.remove("replicate")
    return [*labels, "failures"]


def check_labels(definition: Definition, piece: Piece, table: pa.Table) -> None:
    """Raise a `ValueError` unless the columns and the labels are those of this piece.

    Before format 3, no checksum covers a file's footer, which says what its columns are.
    """
    fits = fits_of(definition, piece.scenario)
    labels = definition["scenarios"][piece.scenario]["labels"]
    truths = _truth_columns(definition)
    measured = {"loglik", "failures", *truths, *_estimate_columns(definition)}
    measured.update(extra_names(definition))
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_label = name in ("scenario", "replicate", "systems", *TEXT_COLUMNS)
        if not is_label and (name not in measured or column.type != pa.float64()):
            raise ValueError(f"{name} is no column of this study.")
        if name in TEXT_COLUMNS and column.type != pa.dictionary(pa.int32(), pa.string()):
            raise ValueError(f"{name} is not text.")
        if column.null_count:
            raise ValueError(f"{name} has lost values.")

    models = table["model"].cast(pa.string()).to_numpy()[:: piece.size].tolist()
    expected = {
        "scenario": piece.scenario,
        **{x: labels[x] for x in ("systems", *truths) if x in labels},
    }
    same = [np.allclose(table[name].to_numpy(), value, atol=0) for name, value in expected.items()]
    if not all(same) or models != [fit["model"] for fit in fits]:
        raise ValueError("The labels are not those of the file's name.")


def from_table(definition: Definition, piece: Piece, table: pa.Table) -> list[ReplicateColumns]:
    """The columns that `to_table` was given. It raises a `ValueError` if they cannot be those."""
    fits = fits_of(definition, piece.scenario)
    shape = (len(fits), piece.size)

    def column(name: str, estimator: int) -> np.ndarray:
        return table[name].to_numpy().reshape(shape)[estimator]

    status = _status_codes(table).reshape(shape)
    columns = []
    for i, fit in enumerate(fits):
        if not np.array_equal(column("replicate", i), np.arange(piece.first, piece.stop)):
            raise ValueError("The replicates are not those of the file's name.")
        values = []
        for suffix in _SUFFIXES:
            values.append([column(name + suffix, i) for name in fit["truth"]])
        estimates = Estimates(status[i], column("loglik", i), np.array(values))
        # A percentile interval, or a user's, need not hold its estimate.
        if not is_own_estimator(definition, fit) and definition["intervals"] != "bootstrap":
            _check_plausible(estimates)
        extras = tuple(column(name, i) for name in extra_names_of(definition, fit))
        columns.append(ReplicateColumns(estimates, column("failures", i), extras))
    return columns


def _status_codes(table: pa.Table) -> np.ndarray:
    """The `Status` of each row, from its name."""
    encoded = table["status"].combine_chunks().dictionary_encode()
    names = STATUS_NAMES.tolist()
    codes = np.array([names.index(name) for name in encoded.dictionary.to_pylist()], np.int8)
    return codes[encoded.indices.to_numpy()]


def _check_plausible(estimates: Estimates) -> None:
    """Pieces of version 1 have no checksums, but a stretch of zeros in them breaks these rules."""
    estimate, se, lower, upper = estimates.values[..., estimates.valid]
    slack = _RELATIVE_SLACK * abs(estimate) + _ABSOLUTE_SLACK
    outside = (estimate + slack < lower) | (estimate - slack > upper)
    without_error = (se == 0) & (estimate != 0)
    if (outside | without_error).sum() > _MOST_IMPLAUSIBLE:
        raise ValueError("The estimates do not agree with their errors and intervals.")


def to_frame(tables: Iterable[pa.Table], replicates: int) -> "pd.DataFrame":
    """The tables of several pieces as one frame, with only the first `replicates` of a scenario."""
    # A folder that gained scenarios may have gained columns.
    whole = pa.concat_tables(tables, promote_options="default")
    for name in TEXT_COLUMNS:
        position = whole.column_names.index(name)
        whole = whole.set_column(position, name, whole[name].cast(pa.string()))
    asked = whole["replicate"].to_numpy() < replicates
    if not asked.all():
        whole = whole.filter(asked)
    return whole.to_pandas()
