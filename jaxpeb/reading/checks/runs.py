"""Could several rows be one failure? Runs of close rows, and columns that tie rows together."""

import numpy as np
from scipy.special import bdtrc

from jaxpeb.data.text import shown
from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.dates import looks_like_dates
from jaxpeb.reading.cells.table import is_missing
from jaxpeb.reading.events.episodes import parents
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows
from jaxpeb.reading.roles.headers import is_order_number

# Runs leave a hollow among the gaps: many are below some length, and few lie between that and this
# multiple of it. Failures that cluster by themselves fill it in.
_HOLLOW = 8
# Weibull gaps of shape 0.5, the most clustered that is believed, have this share below the length.
_MOST_SHARE_BELOW = _HOLLOW**-0.5
_P_VALUE = 1e-3  # A round choice, at which `simulations/doubts.py` stays under 2%.
# A steep trend crowds failures too: by 2.8 times under a power law with beta = 5.
_LEAST_EXCESS = 4
_LEAST_SHARE = 0.05  # of the failures. Fewer would change no decision.
_ROUND_LENGTHS = np.array([1, 2, 3, 5, 7])  # in each decade

# Round choices for a column that ties rows together.
_LEAST_DISTINCT = 0.1  # of its filled rows. Modes and places have fewer values.
_LEAST_WITHIN_SYSTEM = 0.8  # of its ties
_CLOSE = 0.1  # Tied rows are closer than this share of their system's mean gap.
_FEWEST_TIES = 3
_TINY = 1e-100  # Stands for the mean gap of a system that ends at its first row.


def doubt_runs(records: Records, windows: Windows) -> None:
    """Note the first sign of it, with the option that settles it."""
    if windows.times is None or windows.row_time is None or "incident" in records.roles.declared:
        return
    _, first = np.unique(windows.failure_row, return_index=True)
    rows = windows.failure_row[np.sort(first)]  # by system and time, each once
    if len(rows) < 2:
        return
    # From each system's first row on, since its records may begin in mid-life.
    since = np.full(len(records.names), np.inf)
    np.fmin.at(since, records.system, windows.row_time)
    lengths = windows.stop - np.clip(since[windows.owner], windows.start, windows.stop)
    exposure = np.bincount(windows.owner, lengths, len(records.names))
    counts = np.bincount(records.system[rows], minlength=len(exposure))
    mean_gap = np.maximum(exposure / np.maximum(counts, 1), _TINY)[records.system]
    doubts = (_ties(records, i, rows, windows.row_time, mean_gap) for i in records.spare())
    doubt = next(filter(None, doubts), "")
    doubt = doubt or _runs(records, rows, windows.row_time, mean_gap)
    if doubt:
        records.account.doubts.append(f"{doubt} --columns incident= confirms that they are not.")


def _runs(records: Records, rows: np.ndarray, time: np.ndarray, mean_gap: np.ndarray) -> str:
    follows = np.diff(records.system[rows]) == 0
    gaps = np.diff(time[rows])[follows].round(9)
    usual = mean_gap[rows[1:][follows]]
    if not (gaps > 0).any():
        return ""
    ordered = np.sort(gaps)
    # Times may be rounded to the least gap, so that a gap stands for half of that more.
    blur = ordered[ordered > 0][0] / 2
    decades = 10.0 ** np.arange(np.floor(np.log10(2 * blur)), np.log10(ordered[-1]))
    lengths = np.append(0, np.outer(decades, _ROUND_LENGTHS))
    below = np.searchsorted(ordered, lengths, side="right")
    nearby = np.searchsorted(ordered, _HOLLOW * (lengths + blur) - blur, side="right")
    p_values = bdtrc(below - 1, nearby, _MOST_SHARE_BELOW)

    candidates = (p_values < _P_VALUE) & (below >= _LEAST_SHARE * len(rows))
    by_chance = np.full(len(lengths), np.inf)
    for k in np.flatnonzero(candidates):
        by_chance[k] = -np.expm1(-(lengths[k] + blur) / usual).sum()
    clear = np.flatnonzero(below >= _LEAST_EXCESS * by_chance)
    if not len(clear):
        return ""
    # The length that takes in the runs, and as little else as it can.
    best = clear[np.argmax(below[clear] - _LEAST_EXCESS * by_chance[clear])]
    within = f"{lengths[best]:g} {records.unit}".rstrip()
    return (
        f"{below[best]:,} failures come within {within} of the one before, where the "
        f"systems' rates would give about {by_chance[best]:.2g}. If such rows are one failure, as "
        f"repeat orders or the days of an outage are, give --merge-within {lengths[best]:g}."
    )


def _ties(
    records: Records, i: int, rows: np.ndarray, time: np.ndarray, mean_gap: np.ndarray
) -> str:
    """Whether column i gives close failures of one system a value of their own."""
    header = records.table.headers[i]
    labels, codes = records.table.distinct(i)
    is_order = is_order_number(header)
    if len(labels) < 2 or len(labels) == len(records) or looks_like_dates(labels):
        return ""
    uses = np.bincount(codes)
    commonest = labels[[np.argmax(uses)]]
    has_blanks = is_missing(commonest)[0] or shown(commonest[0]) == "0"
    filled = rows[codes[rows] != np.argmax(uses)] if has_blanks else rows
    if len(labels) < _LEAST_DISTINCT * len(filled) and not is_order:
        return ""

    # Each row with the one before it that has the same value, or with the one that it points to.
    by_value = filled[np.argsort(codes[filled], kind="stable")]
    same = np.diff(codes[by_value]) == 0
    earlier = by_value[:-1][same]
    later = by_value[1:][same]
    if has_blanks:
        parent = parents(records, i)
        children = filled[np.isin(parent[filled], rows) & (parent[filled] != filled)]
        earlier = np.append(earlier, parent[children])
        later = np.append(later, children)
    tied = records.system[earlier] == records.system[later]
    if not is_order:
        tied &= abs(time[later] - time[earlier]) < _CLOSE * mean_gap[later]
    clear = tied.sum() >= max(_FEWEST_TIES, _LEAST_WITHIN_SYSTEM * len(tied))
    if not (clear or (is_order and tied.any())):
        return ""
    example = shown(labels[codes[later[tied][0]]])
    return (
        f"The {header!r} {example} has several rows, and each counts as a failure. If such rows "
        f"are one, give {choose('incident', header)}."
    )
