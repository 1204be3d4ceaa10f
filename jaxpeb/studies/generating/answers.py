"""What a generator may return, and the checked arrays that its answers become."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpeb.data.sites import SITE, check_two_levels
from jaxpeb.errors import InputError, check_choice
from jaxpeb.numerics.types import Array, namespace
from jaxpeb.simulation.given import TimeRanges
from jaxpeb.simulation.given_checks import Checks, numbers
from jaxpeb.simulation.given_packing import GivenArrays
from jaxpeb.studies.designs import Unchecked

_KEYS = ("failures", "times", "exposure", "end", "start", "covariates", "sites", "frailty")
_FORM = 'It must return a dict with "failures" and "exposure", or with "times" and "end"'


class Answer(NamedTuple):
    """One fleet's arrays by their keys. Those of a block have the fleets on a further, first axis.

    Attributes:
        arrays: All but the covariates.
    """

    arrays: Mapping[str, Array]
    covariates: Mapping[str, Array]

    @classmethod
    def of(cls, returned: Unchecked) -> "Answer":
        """From what the generator returned, on the host or in a trace."""
        if not isinstance(returned, Mapping):
            raise InputError(_FORM)
        arrays: dict[str, Array] = {}
        for key, values in returned.items():
            if check_choice("key", key, _KEYS) == "times" and _is_ragged(values):
                arrays[key] = _padded_rows(values)
            elif key == "sites" and _are_names(values):
                arrays[key] = np.unique(np.asarray(values), return_inverse=True)[1] * 1.0
            elif key != "covariates":
                arrays[key] = _as_floats(key, values)
        if ("failures" in arrays) == ("times" in arrays) or ("exposure" in arrays) == (
            "end" in arrays
        ):
            raise InputError(_FORM)
        columns = returned.get("covariates", {})
        if not isinstance(columns, Mapping):
            raise InputError('Its covariates must be a dict of arrays, such as {"load": x}')
        return cls(arrays, {str(name): _as_floats(name, x) for name, x in columns.items()})

    def map(self, change: Callable[[Array], Array]) -> "Answer":
        """With each array changed. Unlike JAX's maps, it keeps the order of the covariates."""
        return Answer(*({key: change(x) for key, x in part.items()} for part in self))

    @property
    def exact(self) -> bool:
        """Whether it has failure times."""
        return "times" in self.arrays

    @property
    def span_key(self) -> str:
        """The key that says how long the systems were observed."""
        return "exposure" if "exposure" in self.arrays else "end"

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """What every answer of a scenario must share: all but the number of times."""
        shapes = {key: values.shape for key, values in self.arrays.items()}
        if self.exact:
            shapes["times"] = shapes["times"][:-1]
        return shapes | {f"covariate {name}": x.shape for name, x in self.covariates.items()}

    def size(self) -> tuple[int, int]:
        """One fleet's systems and the windows of each, if all its shapes agree on them."""
        main = "times" if self.exact else "failures"
        shape = self.arrays[main].shape
        if not (len(shape) == 2 or (len(shape) == 1 and not self.exact)) or not shape[0]:
            wanted = "(systems, most)" if self.exact else "(systems,) or (systems, windows)"
            raise InputError(f"Its {main} must be shaped {wanted}, not {shape}")
        systems = shape[0]
        by_window = self.arrays[self.span_key].shape if self.exact else shape
        slots = by_window[1] if len(by_window) == 2 else 1

        per_system = [(), (systems,)]
        per_window = [(systems, slots), (1, slots)]
        for key, shape in self.shapes.items():
            allowed = per_system if key in ("start", "frailty") else [*per_system, *per_window]
            if key == "sites":
                allowed = [(systems,)]
            if key == "end" and slots > 1:
                allowed = [*per_window]
            if shape not in allowed:
                shapes = " or ".join(map(str, dict.fromkeys(allowed)))
                raise InputError(f"Its {key} must be shaped {shapes}, not {shape}")
        return systems, slots


def _as_floats(name: str, values: Unchecked) -> Array:
    xp = namespace(*jax.tree.leaves(values))
    return numbers(name, values) if xp is np else xp.asarray(values, float)


def _are_names(values: Unchecked) -> bool:
    return namespace(*jax.tree.leaves(values)) is np and np.asarray(values).dtype.kind in "OU"


def _is_ragged(times: Unchecked) -> bool:
    """Whether they are a list with each system's own times, on the host."""
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(times))
    return isinstance(times, list | tuple) and not traced and all(map(np.ndim, times))


def _padded_rows(rows: Sequence[Unchecked]) -> np.ndarray:
    """Each row ends in NaN, which says that none is padded in another way."""
    table = np.full((len(rows), max(map(len, rows), default=0) + 1), np.nan)
    for padded, row in zip(table, rows, strict=True):
        padded[: len(row)] = row
    return table


def stacked(answers: Sequence[Answer]) -> tuple[Answer, np.ndarray]:
    """The answers of a block, with times padded alike; and the columns that each came with."""
    first = answers[0]
    arrays = {key: [answer.arrays[key] for answer in answers] for key in first.arrays}
    tables = arrays.pop("times", [])
    joined: dict[str, Array] = {key: np.array(values) for key, values in arrays.items()}
    lengths = np.array([table.shape[1] for table in tables], int)
    if tables:
        times = np.full((len(tables), len(tables[0]), lengths.max()), np.nan)
        for padded, table in zip(times, tables, strict=True):
            padded[:, : table.shape[1]] = table
        joined["times"] = times
    covariates: dict[str, Array] = {
        name: np.array([answer.covariates[name] for answer in answers]) for name in first.covariates
    }
    return Answer(joined, covariates), lengths


def checked_arrays(
    block: Answer, lengths: np.ndarray, slots: int, checks: Checks
) -> tuple[GivenArrays, TimeRanges | None]:
    """The answers of a block as fleets with so many windows for each system.

    `lengths` is as `stacked` gives it.
    """
    arrays = {key: _by_window(values) for key, values in block.arrays.items()}
    columns = {name: _by_window(values) for name, values in block.covariates.items()}
    for name, values in (*arrays.items(), *columns.items()):
        if name not in ("failures", "times"):
            checks.finite(name, values)
    if "frailty" in arrays:
        checks.refuse(arrays["frailty"] < 0, arrays["frailty"], "the frailty is negative")
    start, stop = _window_ends(arrays, slots, checks)

    ranges = None
    if block.exact:
        times = arrays["times"]
        ranges = TimeRanges.of(times)
        ranges.check(checks, stop[..., -1])
        checks.refuse(ranges.earliest < start[..., 0], ranges.earliest, "it fails before its start")
        checks.padding(times, stop[..., -1], full=ranges.failures == lengths[:, None])
        so_far = [np.count_nonzero(times <= stop[..., [k]], axis=2) for k in range(slots - 1)]
        counts = np.diff(np.stack([*so_far, ranges.failures], axis=2), axis=2, prepend=0)
    else:
        counts = arrays["failures"]
        checks.counts(counts)
    checks.lengths("exposure", stop - start, counts)
    from_zero = slots == 1 and "start" not in arrays
    given = GivenArrays(counts, None if from_zero else start, stop, arrays.get("times"), columns)
    if "sites" in arrays:
        given = given._replace(sites=_numbered_sites(arrays["sites"][..., 0])[..., None])
    return given, ranges


def _numbered_sites(labels: np.ndarray) -> np.ndarray:
    """Each fleet's (fleets, systems) `labels` as numbers from 0; one row if all are the same."""
    if (labels == labels[:1]).all():
        labels = labels[:1]
    numbered = np.array([np.unique(row, return_inverse=True)[1] for row in labels])
    for site in numbered:
        check_two_levels(site, SITE)
    return numbered


def _by_window(values: Array) -> np.ndarray:
    """(fleets,), (fleets, systems) or (fleets, systems, slots) `values`, with all three axes."""
    return np.asarray(values).reshape(*values.shape, *[1] * (3 - values.ndim))


def _window_ends(
    arrays: Mapping[str, np.ndarray], slots: int, checks: Checks
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the stops of the windows, in one shape."""
    entry = arrays.get("start", np.zeros((1, 1, 1)))
    checks.refuse(entry < 0, entry, "the start is negative")
    if "end" in arrays:
        stop = arrays["end"] + 0 * entry
    else:
        stop = entry + np.cumsum(arrays["exposure"] + np.zeros(slots), axis=2)
    first_start = np.broadcast_to(entry, (*stop.shape[:2], 1))
    return np.concatenate([first_start, stop[..., :-1]], axis=2), stop
