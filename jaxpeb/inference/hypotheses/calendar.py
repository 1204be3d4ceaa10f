"""Do failures follow the date, beyond age? Score tests of a free factor by season and by period."""

import contextlib
from typing import Literal, NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.seasons import in_periods
from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses.binned_score import FAILURES_PER_BIN, Scores
from jaxpeb.inference.hypotheses.expected import expected_by_stretch

Pattern = Literal["seasons", "years", "quarters"]

_QUARTERS_IN_A_YEAR = 4
# More would each be too brief to show much. A round choice: ten years' quarters.
_MOST_PERIODS = 40


class CalendarTest(NamedTuple):
    """The pattern with the least p-value, which is multiplied by the number of those tested.

    Attributes:
        cut: The fleet, with each window in one quarter.
        level: For each of those windows, its season or period under that pattern.
    """

    p_value: float
    pattern: Pattern
    cut: Fleet
    level: np.ndarray


def calendar_test(fitted: Fitted) -> CalendarTest:
    """Test the four seasons, and then for shocks each year and each quarter by itself."""
    cut, number = in_periods(fitted.records, "quarter")
    quarters, quarter = np.unique(number, return_inverse=True)

    def by_system(linked: np.ndarray) -> np.ndarray:
        stretches, expected = expected_by_stretch(fitted.spec, linked, cut)
        cell = quarter[stretches.window] * len(cut) + cut.owner[stretches.window]
        return np.bincount(cell, expected, len(quarters) * len(cut)).reshape(-1, len(cut))

    scores = Scores.of(fitted, np.bincount(quarter, cut.counts), by_system)
    patterns: dict[Pattern, np.ndarray] = {
        "years": _well_filled(quarters // _QUARTERS_IN_A_YEAR, scores.expected),
        "quarters": _well_filled(quarters, scores.expected),
    }
    if len(quarters) > _QUARTERS_IN_A_YEAR:  # Within one year, a season is one more period.
        patterns["seasons"] = quarters % _QUARTERS_IN_A_YEAR
    p_values = {}
    for pattern, group in patterns.items():
        with contextlib.suppress(NoEstimateError):  # The fit may have used up its contrasts.
            p_values[pattern] = scores.merged(group).p_value()
    if not p_values:
        raise NoEstimateError("These dates leave nothing over that age does not explain.")
    best = min(p_values, key=p_values.__getitem__)
    p = min(p_values[best] * len(p_values), 1.0)
    return CalendarTest(p, best, cut, patterns[best][quarter])


def _well_filled(period: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Each quarter's group, where consecutive periods are joined until they expect enough."""
    least = max(FAILURES_PER_BIN, expected.sum() / _MOST_PERIODS)
    _, own = np.unique(period, return_inverse=True)
    group = np.zeros(own.max() + 1, int)
    complete = 0
    so_far = 0.0
    for i, failures in enumerate(np.bincount(own, expected)):
        group[i] = complete
        so_far += failures
        if so_far >= least:
            complete += 1
            so_far = 0.0
    return np.minimum(group, max(complete - 1, 0))[own]  # What is left joins the last.
