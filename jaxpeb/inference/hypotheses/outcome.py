"""The outcome of a test, for one fleet or for many."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

#: A number for one fleet, or a (fleets,) array for many.
Value = TypeVar("Value", float, np.ndarray)


class Hypothesis(NamedTuple, Generic[Value]):
    """The outcome of a test.

    Attributes:
        p_value: From the bootstrap where one was run, and otherwise `asymptotic_p`.
        asymptotic_p: From the statistic's reference distribution; NaN where it has none.
        replicates: The bootstrap fleets behind `p_value`.
    """

    method: str
    statistic: Value
    p_value: Value
    asymptotic_p: Value
    replicates: int | np.ndarray = 0


def stacked(tests: Sequence[Hypothesis[float] | None]) -> Hypothesis[np.ndarray]:
    """One outcome for each fleet, as arrays. A fleet without one gets NaN."""
    missing = Hypothesis("", np.nan, np.nan, np.nan)
    rows = [test or missing for test in tests]
    return Hypothesis(
        method=next((test.method for test in tests if test), ""),
        statistic=np.array([row.statistic for row in rows]),
        p_value=np.array([row.p_value for row in rows]),
        asymptotic_p=np.array([row.asymptotic_p for row in rows]),
        replicates=np.array([row.replicates for row in rows]),
    )


def only_entry(test: Hypothesis[np.ndarray]) -> Hypothesis[float]:
    """The outcome for a batch of one, as numbers."""
    return Hypothesis(
        method=test.method,
        statistic=test.statistic.item(),
        p_value=test.p_value.item(),
        asymptotic_p=test.asymptotic_p.item(),
        replicates=np.asarray(test.replicates).item(),
    )
