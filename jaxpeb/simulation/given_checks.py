"""Checks of a researcher's own arrays. An error names the first replicate and system at fault."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jaxpeb.errors import InputError

_EXACT_WHOLE_NUMBERS = 2.0**53  # Beyond this, float64 cannot tell one count from the next.
# Rounding ties a few systems' last two failures. A round share, beyond which they are copies.
_MOST_TIED_SHARE = 0.25
_PAD_WITH_NAN = "Pad with NaN. If these are true failures, add one more column of NaN to say so"


def numbers(name: str, values: ArrayLike) -> np.ndarray:
    """A copy of `values` as floats, with NaN for any that are masked."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        return np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error


@dataclass(frozen=True)
class Checks:
    """For arrays shaped (fleets, systems, ...), whose first fleet is the replicate `first`."""

    first: int = 0

    def refuse(self, bad: np.ndarray, values: np.ndarray, problem: str, remedy: str = "") -> None:
        """Raise for the first system that is `bad`, with its value."""
        if not bad.any():
            return
        place = np.unravel_index(bad.argmax(), bad.shape)
        fleet, system, *_ = place
        value = np.broadcast_to(values, bad.shape)[place]
        where = f"At replicate {self.first + fleet}, system {system} (from 0)"
        message = f"{where}: {problem} ({value:g})."
        raise InputError(f"{message} {remedy}." if remedy else message)

    def counts(self, n: np.ndarray) -> None:
        """They must be whole, and 0 or more."""
        is_count = (n >= 0) & (n == np.floor(n)) & (n < _EXACT_WHOLE_NUMBERS)
        self.refuse(~is_count, n, "a count must be a whole number of 0 or more")

    def finite(self, name: str, values: np.ndarray) -> None:
        """They must be neither NaN nor infinite."""
        self.refuse(~np.isfinite(values), values, f"{name} must be a finite number")

    def lengths(self, name: str, lengths: np.ndarray, counts: np.ndarray) -> None:
        """Those of windows with these `counts` must be positive, or 0 without failures."""
        self.refuse(lengths < 0, lengths, f"the {name} is negative")
        self.refuse((lengths == 0) & (counts > 0), counts, f"it has failures, but its {name} is 0")

    def padding(self, ages: np.ndarray, ends: np.ndarray, full: np.ndarray) -> None:
        """Refuse times that seem padded with zeros, with the end, or with the last of them.

        Padding fills a row, so only rows without NaN are in doubt. Where others have NaN, that is
        the padding, and only a repeated 0 or end is refused.

        Args:
            ages: (fleets, systems, most).
            ends: (fleets or 1, systems or 1).
            full: (fleets, systems): which rows came without NaN.
        """
        if not full.any() or not ages.size:
            return
        rows = ages[full]
        end = np.broadcast_to(ends, full.shape)[full]
        zeros = np.count_nonzero(rows == 0, axis=1)
        at_end = np.count_nonzero(rows == end[:, None], axis=1)
        latest = np.fmax.reduce(rows, axis=1)
        by_zeros = zeros > 1
        by_end = at_end > 1
        by_latest = np.zeros(len(rows), bool)
        if full.all():
            one_first_failure = (rows[:, 0] == 0) & (latest > 0)
            by_zeros |= (zeros == 1) & ~one_first_failure
            if not at_end.all():  # Otherwise each system was stopped at the same failure.
                by_end = at_end > 0
            tied = np.count_nonzero(rows == latest[:, None], axis=1) > 1
            if tied.mean() > _MOST_TIED_SHARE:
                by_latest = tied

        for suspect, values, what in (
            (by_zeros, 0 * end, "time 0"),
            (by_end, end, "the end"),
            (by_latest, latest, "their last"),
        ):
            bad = np.zeros(full.shape, bool)
            bad[full] = suspect
            padding = np.zeros(full.shape)
            padding[full] = values
            self.refuse(bad, padding, f"the times seem padded with {what}", _PAD_WITH_NAN)
