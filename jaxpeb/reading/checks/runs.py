"""Could several rows be one failure? They may come in runs, or a column may tie them together."""

import numpy as np
from scipy.special import bdtrc, gamma, xlogy

from jaxpeb.reading.account import choose
from jaxpeb.reading.cells.dates import looks_like_dates
from jaxpeb.reading.checks.spacing import Spacing, spacing_of
from jaxpeb.reading.checks.ties import tie_in
from jaxpeb.reading.events.episodes import in_reach, outage_column
from jaxpeb.reading.events.records import Records
from jaxpeb.reading.events.windows import Windows

# Runs leave a hollow among the gaps: many are below some length, and few lie between that and a
# multiple of it. Failures that cluster by themselves fill it in. A narrow hollow shows in a busy
# log, and a wide one in a sparse log.
_HOLLOWS = (3, 8)
# The Weibull shapes that are tried for the gaps. Runs worth a warning bring the shape below the
# greatest, which thereby spares a steady rate.
_SHAPES = np.linspace(0.25, 0.75, 11)
# The SD of a normal prior around the greatest. Without it, a few runs in a small log would pass for
# strong clusters.
_SHAPE_SD = 0.15
# Shares of the fitted shape, which errs high where windows cut the long gaps off. A hollow must be
# significant against the first, and deeper than under the second, lest a slight misfit of very many
# gaps bring a warning.
_CLUSTERED = 0.8
_EXTREME = 0.7
# Round choices, at which `simulations/doubts.py` stays under 2%.
_P_VALUE = 0.01
_LEAST_EXCESS = 2  # over the short gaps of a steady rate
_LEAST_SHARE = 0.05  # of the failures. Fewer would change no decision.
_ROUND_LENGTHS = np.array([1, 2, 3, 5, 7])  # in each decade
_FEWEST_IN_OUTAGES = 3
_MOST_RATES = 500  # So many of the gaps' usual lengths stand for all.


def doubt_runs(records: Records, windows: Windows) -> None:
    """Note the first sign of it, with the option that settles it."""
    roles = records.roles
    spacing = spacing_of(records, windows)
    if spacing is None or ("incident" in roles.declared and not roles.has("incident")):
        return
    doubt = ""
    if not roles.has("incident"):
        doubt = next(filter(None, (tie_in(records, i, spacing) for i in records.spare())), "")
    doubt = doubt or _within_outages(records, windows, spacing) or _runs(records, spacing)
    if doubt and not roles.has("incident"):
        doubt += " --columns incident= confirms that they are not."
    if doubt:
        records.account.doubts.append(doubt)


def _runs(records: Records, spacing: Spacing) -> str:
    """Words for short gaps that are too many for the rates, and end in a hollow; or ""."""
    rows, time, mean_gap, blur = spacing
    follows = np.diff(records.system[rows]) == 0
    gaps = np.sort(np.diff(time[rows])[follows].round(9))
    if not gaps.any():
        return ""
    usual = np.sort(mean_gap[rows[1:][follows]])[:: 1 + len(gaps) // _MOST_RATES]
    decades = 10.0 ** np.arange(np.floor(np.log10(2 * blur)), np.log10(gaps[-1]))
    lengths = np.append(0, np.outer(decades, _ROUND_LENGTHS))
    below = np.searchsorted(gaps, lengths, side="right")
    by_chance = len(gaps) * _share_below(lengths + blur, usual, shape=1)

    beyond_chance = _LEAST_EXCESS * by_chance + np.sqrt(by_chance)  # with a Poisson count's SD
    many = below >= np.maximum(beyond_chance, _LEAST_SHARE * len(rows))
    if not many.any():
        return ""
    clear = np.flatnonzero(many & _is_hollow_after(lengths, gaps, usual, blur))
    if not len(clear):
        return ""
    # The length that takes in the runs, and as little else as it can. Once they are merged, both
    # the gaps and the rate are fewer by their share, which takes a second look to find.
    by_chance_then = by_chance
    for _ in range(2):
        best = clear[np.argmax((below - _LEAST_EXCESS * by_chance_then)[clear])]
        by_chance_then = by_chance * (1 - below[best] / len(rows)) ** 2
    within = f"{lengths[best]:g} {records.unit}".rstrip()
    return (
        f"{below[best]:,} failures come within {within} of the one before, where the "
        f"systems' rates would give about {by_chance[best]:,.0f}. If such rows are one failure, as "
        f"repeat orders or the days of an outage are, give --merge-within {lengths[best]:g}."
    )


def _is_hollow_after(
    lengths: np.ndarray, gaps: np.ndarray, usual: np.ndarray, blur: float
) -> np.ndarray:
    """For each length, whether too many sorted `gaps` lie below it, against those just above."""
    below = np.searchsorted(gaps, lengths, side="right")
    near = lengths + blur
    shape = _likeliest_shape(near, np.diff(below, prepend=0, append=len(gaps)), usual)
    hollow = np.zeros(len(lengths), bool)
    for multiple in _HOLLOWS:
        far = multiple * near
        nearby = np.searchsorted(gaps, far - blur, side="right")
        clustered, extreme = (
            _share_below(near, usual, share * shape) / _share_below(far, usual, share * shape)
            for share in (_CLUSTERED, _EXTREME)
        )
        hollow |= (bdtrc(below - 1, nearby, clustered) < _P_VALUE) & (below > extreme * nearby)
    return hollow


def _likeliest_shape(edges: np.ndarray, counts: np.ndarray, means: np.ndarray) -> float:
    """The Weibull shape that best fits the `counts` of gaps below, between and above `edges`."""

    def log_posterior(shape: float) -> float:
        shares = np.diff(_share_below(edges, means, shape), prepend=0, append=1)
        log_likelihood = xlogy(counts, np.maximum(shares, np.finfo(float).tiny)).sum()
        return log_likelihood - ((shape - _SHAPES[-1]) / _SHAPE_SD) ** 2 / 2

    return max(_SHAPES, key=log_posterior)


def _share_below(lengths: np.ndarray, means: np.ndarray, shape: float) -> np.ndarray:
    """The share of gaps below each of the `lengths`, if they are Weibull with these `means`."""
    scales = means / gamma(1 + 1 / shape)
    return -np.expm1(-((lengths[:, None] / scales) ** shape)).mean(axis=1)


def _within_outages(records: Records, windows: Windows, spacing: Spacing) -> str:
    """Where rows are merged, a column of later dates under any header may end their outages."""
    if records.options.merge_within is None or not windows.clock.dated:
        return ""
    if "outage" in records.roles.declared or outage_column(records, windows) is not None:
        return ""
    rows = spacing.rows
    time = spacing.time[rows]
    for i in records.spare():
        if not looks_like_dates(records.table.columns[i]):
            continue
        end = windows.clock.ages_on(records, i)[rows]
        covered = in_reach(records.system[rows], time, np.fmax(end, time)).sum()
        by_chance = np.nansum(np.maximum(end - time, 0) / spacing.mean_gap[rows])
        if covered >= max(_FEWEST_IN_OUTAGES, _LEAST_EXCESS * by_chance, _LEAST_SHARE * len(rows)):
            header = records.table.headers[i]
            return (
                f"{covered:,} failures come before the {header!r} of an earlier one. If that ends "
                f"its outage, and so they are one failure, give {choose('outage', header)}."
            )
    return ""
