"""Where the best age of an overhaul needs care, as a sentence; "" where it needs none."""

from collections.abc import Sequence
from shlex import quote

import numpy as np
from scipy.special import fdtrc, stdtr

from jaxpeb.data.costs import recorded_costs
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.text import p_text
from jaxpeb.inference.forecasts.overhaul import Repairs

# The fewest systems in `simulations/overhauls.py`.
_ENOUGH_SYSTEMS = 5
# Both are the usual levels. That for modes is the stricter since every column of text is tried.
_TREND_LEVEL = 0.05
_MODES_LEVEL = 0.01
_FEWEST_COSTS = 5  # With fewer, no order of the costs is as rare as `_TREND_LEVEL`.


def too_short(kinds: Sequence[Repairs]) -> str:
    """Where the intervals of the age and of its cost may cover too little."""
    fits = [kind.fitted for kind in kinds]
    sizes = [len(x.records) for x in fits if x.spec.dispersion and x.model.offers.trend]
    if not sizes or min(sizes) >= _ENOUGH_SYSTEMS:
        return ""
    return (
        f"Fewer than {_ENOUGH_SYSTEMS} systems say little about how systems differ, so the "
        "intervals of the age and of its cost may be too short."
    )


def cost_follows_age(fleet: Fleet, column: str) -> str:
    """Where one mean cost misleads, by Spearman's correlation of the cost with the age."""
    assert fleet.times is not None
    costs = recorded_costs(fleet, column)
    known = ~np.isnan(costs)
    ranks = [_ranks(x[known]) for x in (costs, fleet.times)]
    if known.sum() < _FEWEST_COSTS or not all(map(np.ptp, ranks)):
        return ""
    r = np.corrcoef(ranks)[0, 1]
    freedom = known.sum() - 2
    with np.errstate(divide="ignore"):
        p = 2 * stdtr(freedom, -abs(r) * np.sqrt(freedom / (1 - r**2)))
    if not p < _TREND_LEVEL:
        return ""
    moves, error = ("rises", "late") if r > 0 else ("falls", "early")
    return (
        f"The column {column} {moves} with age ({p_text(p)}), so one mean cost overhauls too "
        f"{error}."
    )


def cost_follows_mode(fleet: Fleet, column: str) -> str:
    """Where the cost differs by a column of text: an analysis of variance of its ranks."""
    costs = recorded_costs(fleet, column)
    known = ~np.isnan(costs)
    p_values = {
        name: _p_of_equal_ranks(_ranks(costs[known]), cells[known])
        for name, cells in fleet.failure_columns.items()
        if cells.dtype == object and name not in fleet.columns  # Those describe systems.
        if name.casefold() != column.casefold()
    }
    name = min(p_values, key=p_values.__getitem__, default=None)
    if name is None or p_values[name] >= _MODES_LEVEL:
        return ""
    return (
        f"The column {column} differs by {name} ({p_text(p_values[name])}), and one mean cost is "
        f"right only if all of them wear alike. Decide by mode: "
        f"--by-mode {quote(name)}, or fit_by_mode."
    )


def _p_of_equal_ranks(ranks: np.ndarray, cells: np.ndarray) -> float:
    _, mode, sizes = np.unique(cells.astype(str), return_inverse=True, return_counts=True)
    centred = ranks - ranks.mean()
    between = (np.bincount(mode, centred) ** 2 / sizes).sum()
    within = max(centred @ centred - between, 0.0)
    freedom = np.array([len(sizes) - 1, len(ranks) - len(sizes)])
    if len(ranks) < _FEWEST_COSTS or freedom.min() < 1 or between == 0:
        return 1.0
    with np.errstate(divide="ignore"):
        return float(fdtrc(*freedom, (between / freedom[0]) / (within / freedom[1])))


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ties share their mean rank. SciPy's own function is slow to import."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[place]
