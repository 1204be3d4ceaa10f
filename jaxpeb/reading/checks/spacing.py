"""How far apart a log's failures lie, against their systems' rates."""

from typing import NamedTuple

import numpy as np

from jaxpeb.data.rounding import common_step
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows

_TINY = 1e-100  # Stands for the mean gap of a system that ends at its first row.


class Spacing(NamedTuple):
    """The rows of failures by system and time, each once.

    Attributes:
        time, mean_gap: For every row of the table, its age and its system's mean gap at that age.
        blur: Half the step to which the gaps were rounded. A gap may be that much longer.
    """

    rows: np.ndarray
    time: np.ndarray
    mean_gap: np.ndarray
    blur: float

    def apart(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The time between pairs of a system's rows, in its mean gaps."""
        return (abs(self.time[other] - self.time[one]) + self.blur) / self.mean_gap[other]


def spacing_of(records: Records, windows: Windows) -> Spacing | None:
    """Each system's mean gap, and the rounding of the gaps. None if there is no gap."""
    time = windows.row_time
    if windows.times is None or time is None:
        return None
    _, first = np.unique(windows.failure_row, return_index=True)
    rows = windows.failure_row[np.sort(first)]
    follows = np.diff(records.system[rows]) == 0
    if not follows.any():
        return None

    # The exposure counts from each system's first row, since its records may begin in mid-life.
    since = np.nan_to_num(records.least(time), nan=np.inf)
    lengths = windows.stop - np.clip(since[windows.owner], windows.start, windows.stop)
    exposure = np.bincount(windows.owner, lengths, len(records.names))
    counts = np.bincount(records.system[rows], minlength=len(exposure))
    mean_gap = np.maximum(exposure / np.maximum(counts, 1), _TINY)[records.system]

    gaps = np.diff(time[rows])[follows].round(9)
    shortest = gaps[gaps > 0].min(initial=windows.stop.max())
    blur = (common_step(gaps) or shortest) / 2
    if not windows.start.any():
        end = windows.ends[records.system[rows]]
        mean_gap[rows] *= _in_infancy(np.maximum(time[rows], blur) / np.maximum(end, blur))
    return Spacing(rows, time, mean_gap, blur)


def _in_infancy(shares: np.ndarray) -> np.ndarray:
    """The usual gap at these `shares` of a system's end, over its mean gap, if the rate falls.

    Under a power law that is share^(1 - beta) / beta.
    """
    beta = 1 / max(-np.log(shares).mean(), 1)
    return shares ** (1 - beta) / beta
