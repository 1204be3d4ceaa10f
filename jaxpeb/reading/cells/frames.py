"""Tables in memory: pandas, polars and pyarrow, and dicts or records of arrays."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxpeb.data.text import Cell
from jaxpeb.errors import InputError
from jaxpeb.reading.cells.table import Table, check_rows, is_blank

if TYPE_CHECKING:
    import pandas as pd

#: A table of pandas, polars or pyarrow, or a dict, records or a structured array. The first three
#: share no type, and are slow to import, so `as_frame` knows them by their attributes.
InMemory: TypeAlias = Any


def as_frame(source: InMemory) -> "pd.DataFrame | None":
    """`source` as a pandas DataFrame, or None if it is no table in memory."""
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return source
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # a lazy frame
        source = source.collect()
    arrow = hasattr(source, "__arrow_c_stream__") and not hasattr(source, "iloc")
    listed = isinstance(source, list) and source and isinstance(source[0], Mapping)
    if not (arrow or listed or isinstance(source, Mapping) or _is_structured(source)):
        return None
    import pandas as pd
    import pyarrow as pa

    try:
        if arrow:
            return pa.table(source).to_pandas(integer_object_nulls=True)
        if isinstance(source, Mapping):
            source = {k: np.asarray(x) if hasattr(x, "__array__") else x for k, x in source.items()}
        return pd.DataFrame(source)
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise InputError(f"The columns do not make a table: {error}.") from error


def _is_structured(source: InMemory) -> bool:
    return isinstance(source, np.ndarray) and source.dtype.names is not None


def from_frame(frame: "pd.DataFrame") -> Table:
    """The cells of a DataFrame. An index of names becomes a column."""
    check_rows(len(frame))
    index = frame.index
    named = any(name is not None and name not in frame.columns for name in index.names)
    if named or (index.name is None and index.inferred_type == "string"):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [_column(frame.iloc[:, i]) for i in range(frame.shape[1])]
    table = Table([str(name).strip() for name in frame.columns], columns, np.arange(len(frame)) + 1)
    kinds = zip(table.headers, frame.dtypes, strict=True)
    table.categorical = tuple(header for header, kind in kinds if kind == "category")
    is_filled = np.zeros(len(frame), bool)
    for column in columns:
        is_filled |= ~is_blank(column)
    table.keep(is_filled)
    return table


def _column(series: "pd.Series") -> np.ndarray:
    kind = getattr(series.dtype, "kind", "O")
    # Long whole numbers, such as serial numbers, would lose digits as floats.
    if kind in "fb" or (kind in "iu" and not (series.abs() > 2**53).any()):
        return series.to_numpy(float, na_value=np.nan)
    cells = series.astype(object).where(series.notna(), "")
    return np.fromiter(map(_tidy, cells), object, len(cells))


def _tidy(cell: Cell) -> Cell:
    if isinstance(cell, str):
        return cell.strip()
    return str(cell) if cell.__hash__ is None else cell  # Cells must serve as keys; a list cannot.
