"""The decisions of many bootstrap tests, from no more refits than each needs.

A test rejects if p = (1 + k) / (1 + n) is at most its size, where k of the n usable refits have a
statistic as large as the observed one. A fleet stops as soon as no outcome of its remaining refits
could change that (Besag and Clifford 1991). Under the null hypothesis that takes about a fifth.
"""

from collections.abc import Callable

import numpy as np

from jaxpeb.inference.bootstrap import as_large, check_usable

#: (fleets, the number of a refit of each) -> those refits' statistics, or NaN without one.
Simulate = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A round gives a fleet at least this share of the refits that it has had. A larger share wastes
# more after the decision, and a smaller one takes more rounds.
_GROWTH = 0.25


def decide(observed: np.ndarray, simulate: Simulate, refits: int, size: float) -> np.ndarray:
    """For each fleet, 1 if its test with so many `refits` rejects, and 0 if not.

    It is NaN where the `observed` statistic is, or where most refits have no estimate.
    """
    done, usable, larger = np.zeros((3, len(observed)), int)
    decision = np.full(len(observed), np.nan)
    live = np.flatnonzero(~np.isnan(observed))
    while len(live):
        counts = _next_refits(done[live], larger[live], refits, size)
        fleets = np.repeat(live, counts)
        rank = np.arange(len(fleets)) - np.repeat(np.cumsum(counts) - counts, counts)
        statistics = simulate(fleets, done[fleets] + rank)
        done[live] += counts
        usable += np.bincount(fleets[~np.isnan(statistics)], minlength=len(done))
        larger += np.bincount(fleets[as_large(statistics, observed[fleets])], minlength=len(done))

        left = refits - done
        least_p = (1 + larger) / (1 + usable + left)
        greatest_p = (1 + larger + left) / (1 + usable + left)
        certain = ((least_p > size) | (greatest_p <= size)) & (2 * usable >= done)
        decision[live] = np.where(certain, greatest_p <= size, np.nan)[live]
        live = live[~certain[live] & (left[live] > 0)]

    decided = ~np.isnan(decision)
    check_usable(int(usable[decided].sum()), int(done[decided].sum()))
    return decision


def _next_refits(done: np.ndarray, larger: np.ndarray, refits: int, size: float) -> np.ndarray:
    """How many each fleet gets in the next round: at least the fewest that could decide it."""
    to_accept = int(size * (1 + refits)) - larger
    to_reject = refits - done - (to_accept - 1)
    wanted = np.minimum(np.maximum(to_accept, _GROWTH * done), to_reject)
    return np.clip(wanted, 1, refits - done).astype(int)
