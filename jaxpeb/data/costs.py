"""What each failure cost, in money or in downtime, from a column of the log.

Real logs have blanks and credit notes, and neither is refused. A blank counts as the mean of the
known amounts. A negative amount is a credit, which lowers the sum.
"""

from typing import NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet, failure_column, failure_windows
from jaxpeb.data.text import counted
from jaxpeb.errors import InputError


class MeanCost(NamedTuple):
    """The cost of one repair.

    Attributes:
        sd: How single repairs vary about the `mean`.
        se: How well the mean is known. Both are 0 for a cost that the user states.
    """

    mean: float
    sd: float = 0.0
    se: float = 0.0

    @classmethod
    def of(cls, amounts: np.ndarray) -> "MeanCost":
        """From at least one known amount. Credits cannot take the mean below 0."""
        sd = float(amounts.std(ddof=1)) if len(amounts) > 1 else 0.0
        return cls(max(float(amounts.mean()), 0.0), sd, sd / len(amounts) ** 0.5)

    def draw_means(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """`count` values that the mean may have."""
        return self._gamma(np.full(count, self.mean), np.full(count, self.se**2), generator)

    def draw_totals(self, repairs: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """What each of these numbers n of `repairs` costs. Its variance is n sd^2 + n^2 se^2."""
        variance = repairs * self.sd**2 + (repairs * self.se) ** 2
        return self._gamma(repairs * self.mean, variance, generator)

    @staticmethod
    def _gamma(mean: np.ndarray, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw with each mean and variance."""
        varies = (mean > 0) & (variance > 0) & np.isfinite(variance)
        scale = variance[varies] / mean[varies]
        drawn = mean.astype(float)
        drawn[varies] = rng.gamma(mean[varies] / scale, scale)
        return drawn


def recorded_costs(fleet: Fleet, name: str) -> np.ndarray:
    """The column's amount at each failure, with NaN for a blank. Any other text is refused."""
    cells = failure_column(fleet, name)
    assert fleet.times is not None

    def amount(cell: str | float) -> float:
        try:
            return np.nan if cell in ("", "-") else float(cell)
        except ValueError:
            return np.inf

    costs = np.fromiter(map(amount, cells), float) if cells.dtype == object else cells * 1.0
    bad = np.flatnonzero(np.isinf(costs))
    if len(bad):
        system = fleet.names[fleet.owner[failure_windows(fleet)[bad[0]]]]
        time = fleet.times[bad[0]]
        raise InputError(
            f"{name} must be a number or blank for every failure, and is not for {len(bad):,} "
            f"of {len(costs):,}. The first is {str(cells[bad[0]])!r}, for system {system} at "
            f"{time:g}."
        )
    return costs


def known_costs(part: Fleet, name: str, whole: Fleet | None = None) -> np.ndarray:
    """The amounts of `part` that are not blank; if it has none, those of the `whole` fleet."""
    costs = recorded_costs(part, name)
    known = costs[~np.isnan(costs)]
    if len(known):
        return known
    if whole is None:
        raise InputError(f"{name} is blank for every failure.")
    return known_costs(whole, name)


def failure_costs(part: Fleet, name: str, whole: Fleet | None = None) -> np.ndarray:
    """The amount at each failure, with the mean of the `known_costs` for a blank."""
    costs = recorded_costs(part, name)
    blank = np.isnan(costs)
    if blank.any():
        costs[blank] = known_costs(part, name, whole).mean()
    return costs


def cost_rules(fleet: Fleet, name: str, within: str = "") -> str:
    """What was done with blanks and credits, or "". `within` is the column of modes or groups."""
    costs = recorded_costs(fleet, name)
    rules = []
    if blanks := int(np.isnan(costs).sum()):
        others = f"the others of its {within}" if within else "the others"
        rules.append(
            f"The column {name} is blank for {blanks:,} of {counted(len(costs), 'failure')}; each "
            f"counts as the mean of {others}."
        )
    if credited := int((costs < 0).sum()):
        rules.append(
            f"The column {name} is negative for {counted(credited, 'failure')}; each is a credit "
            "that lowers the sum, and still counts as a failure."
        )
    return " ".join(rules)
