"""Do failures come in runs?

Given its n free failures, a system's `expected_shares` are uniform, whatever its factor and
wherever its records begin. The space d between two neighbours is then below x with the probability
1 - (1 - x)^n. So that function of d is uniform, and runs show as too many small values.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from jaxpeb.data.fleet import Fleet, cut_windows, failure_windows
from jaxpeb.data.rounding import jittered
from jaxpeb.errors import NoEstimateError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses.expected import expected_shares

# The shares of spaces that count as short. They are round choices: the first sees a repeated order
# among slow failures, and the last a run that lasts a fifth of a usual gap.
_SHORT = np.array([0.005, 0.03, 0.15])
_FEWEST_GAPS = 10


class BurstTest(NamedTuple):
    """At the scale with the least p-value, which is multiplied by the number of scales.

    Attributes:
        observed, expected: The short gaps between two failures of a system.
        reach: The age within which most of those lie.
    """

    p_value: float
    observed: int
    expected: float
    reach: float


def burst_test(fitted: Fitted) -> BurstTest:
    """Spaces are negatively correlated, so the binomial's p-value errs on the safe side."""
    fleet = jittered(fitted.records, np.random.default_rng(0))
    assert fleet.times is not None
    shares, system = expected_shares(fitted.spec, fitted.linked, fleet)
    follows = np.diff(system) == 0
    if follows.sum() < _FEWEST_GAPS:
        raise NoEstimateError(f"It needs at least {_FEWEST_GAPS} gaps between failures.")
    n = np.bincount(system)[system[1:]]
    uniform = (1 - (1 - np.diff(shares).clip(0, 1)) ** n)[follows]

    observed = (uniform <= _SHORT[:, None]).sum(axis=1)
    p_values = bdtrc(observed - 1, len(uniform), _SHORT)
    best = np.argmin(p_values)
    same_system = np.diff(fleet.owner[failure_windows(fleet)]) == 0
    gaps = np.sort(np.diff(fleet.times)[same_system])
    return BurstTest(
        p_value=float(min(p_values[best] * len(_SHORT), 1)),
        observed=int(observed[best]),
        expected=float(_SHORT[best] * len(uniform)),
        reach=float(gaps[max(observed[best] - 1, 0)]),
    )


def with_aftermath(fleet: Fleet, reach: float, column: str) -> Fleet:
    """`fleet` with a `column` that is 1 for the age `reach` after each failure, and else 0."""
    assert fleet.times is not None
    failed = failure_windows(fleet)
    # Complex numbers sort by their real part first: by window, and then by age.
    failures = failed + 1j * fleet.times
    cuts = np.append(failures, failures + 1j * reach)
    inside = cuts.imag < fleet.stop[cuts.real.astype(int)]
    starts = np.unique(np.append(np.arange(len(fleet.start)) + 1j * fleet.start, cuts[inside]))
    window = starts.real.astype(int)
    cut = cut_windows(fleet, window, starts.imag)

    middle = (cut.start + cut.stop) / 2
    by_system = fleet.owner[failed] + 1j * fleet.times
    previous = by_system[np.searchsorted(by_system, cut.owner + 1j * middle) - 1]
    since = middle - previous.imag
    soon_after = (previous.real == cut.owner) & (since > 0) & (since < reach)
    return replace(cut, columns=cut.columns | {column: soon_after * 1.0})
