"""One fit for each group of systems, or for each failure mode."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.covariates import Reference, groups_of, positions_by_value
from jaxpeb.data.fleet import Fleet, check_fleet, failure_column, select_failures, select_systems
from jaxpeb.data.text import p_text
from jaxpeb.errors import InputError, NoEstimateError
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.solvers import SolverName
from jaxpeb.inference.hypotheses.likelihood_ratio import Hypothesis, likelihood_ratio
from jaxpeb.models.registry import ModelLike
from jaxpeb.models.specification import Fixed, Specification
from jaxpeb.results.fit import (
    Fit,
    carried_over,
    fit_specification,
    specification_for,
    specification_of,
)
from jaxpeb.results.tables import (
    Table,
    as_frame,
    from_rows,
    parts_as_html,
    parts_as_text,
)
from jaxpeb.results.units import titled

if TYPE_CHECKING:
    import pandas as pd

_MOST_PARTS = 200  # A column with more values is more likely an id or free text.


def fit_by(
    fleet: Fleet,
    column: str,
    model: ModelLike | None = None,
    *,
    covariates: Sequence[str] | None = None,
    solver: SolverName = "newton",
    fixed: Fixed | None = None,
    reference: Reference | None = None,
) -> Fits:
    """Fit the systems of each site, make or other value of `column` apart, as `fit` does.

    Any knots are placed by the whole fleet, so that all groups share them.

    Example:
        >>> import jaxpeb as peb
        >>> totals = {"system": [1, 2], "failures": [2, 9], "exposure": [10, 10]}
        >>> fleet = peb.read_fleet(totals | {"site": ["A", "B"]})
        >>> round(fit_by(fleet, "site", "constant")["B"].params["lambda"], 6)
        0.9
    """
    groups = _few(column, groups_of(check_fleet(fleet), column))
    parts = {name: select_systems(fleet, chosen) for name, chosen in groups.items()}
    whole = specification_for(fleet, model, covariates, fixed, reference)
    return _fit_each(Fits(column, False, fleet, parts, {}, {}, whole), solver)


def fit_by_mode(
    fleet: Fleet,
    column: str,
    model: ModelLike | None = None,
    *,
    covariates: Sequence[str] | None = None,
    solver: SolverName = "newton",
    fixed: Fixed | None = None,
    reference: Reference | None = None,
) -> Fits:
    """Fit each failure mode of `column` apart, over every system's whole exposure, as `fit` does.

    The commonest mode comes first, and failures without one are the mode "(blank)".

    Example:
        >>> import jaxpeb as peb
        >>> log = {"time": [2, 5, 7, 10], "event": [1, 1, 1, 0]}
        >>> log["mode"] = ["seal", "leak", "seal", ""]
        >>> round(fit_by_mode(peb.read_fleet(log), "mode", "constant")["seal"].params["lambda"], 6)
        0.2
    """
    modes = _few(column, positions_by_value(failure_column(check_fleet(fleet), column)))
    ranked = sorted(modes, key=lambda name: -len(modes[name]))
    parts = {name: select_failures(fleet, modes[name]) for name in ranked}
    whole = specification_for(fleet, model, covariates, fixed, reference)
    return _fit_each(Fits(column, True, fleet, parts, {}, {}, whole), solver)


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Mapping[str, Fit]):
    """The `Fit` of each group or mode, by name. `fit_by` and `fit_by_mode` make one.

    Attributes:
        fleets: The records of each.
        failed: For each one that has no estimate, and so no fit, the error that says why.

    Example:
        >>> import jaxpeb as peb
        >>> totals = {"system": [1, 2], "failures": [0, 9], "exposure": [10, 10]}
        >>> fleet = peb.read_fleet(totals | {"site": ["A", "B"]})
        >>> fits = peb.fit_by(fleet, "site", "constant")
        >>> list(fits), fits.failed["A"].status, fits.test().p_value < 0.001
        (['B'], 'no_failures', True)
    """

    column: str
    by_mode: bool
    fleet: Fleet
    fleets: dict[str, Fleet]
    failed: dict[str, NoEstimateError]
    _fits: dict[str, Fit]
    _whole: Specification

    def __getitem__(self, name: str) -> Fit:
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """For each: its systems, failures, their `share`, its parameters, and its current MTBF."""
        return as_frame(_table(self, level), "name")

    def test(self) -> Hypothesis:
        """Do the groups differ in any parameter? The likelihood ratio against one fit of them all.

        A group that has failures but no estimate is left out.
        """
        empty = [name for name, error in self.failed.items() if error.status == "no_failures"]
        if self.by_mode or not self._fits or len(self) + len(empty) < 2:
            raise InputError("The test needs at least two groups of systems with estimates.")
        groups = groups_of(self.fleet, self.column)
        together = select_systems(
            self.fleet, np.sort(np.hstack([groups[k] for k in (*self, *empty)]))
        )
        pooled = fit_one(together, carried_over(self._whole, together))
        apart = sum(len(specification_of(x).parameters.free) for x in self.values()) + len(empty)
        heights = np.array(sum(x.loglik for x in self.values())), pooled.solution.loglik[0]
        statistic, p = map(float, likelihood_ratio(*heights, apart - len(pooled.parameters.free)))
        return Hypothesis("likelihood-ratio", statistic, p, p)

    def __repr__(self) -> str:
        return parts_as_text(parts_of(self))

    def _repr_html_(self) -> str:
        return parts_as_html(parts_of(self))


def difference(fits: Fits) -> Hypothesis | None:
    """`Fits.test`, where it applies."""
    try:
        return fits.test()
    except (InputError, NoEstimateError):
        return None


def parts_of(fits: Fits, level: float = 0.95) -> list[str | Table]:
    """A verdict, the table, and what has no estimate."""
    table, test = dict(_table(fits, level)), difference(fits)
    words = f"There is one fit for each {fits.column}."
    if fits.by_mode:
        words = (
            f"The commonest {fits.column} is {table['name'][0]}, with {table['share'][0]:.0%} of "
            "the failures. Each fit covers every system's whole exposure."
        )
    elif test:
        verdict = "differ" if test.p_value < 1 - level else "show no clear difference"
        words = f"The groups by {fits.column} {verdict} ({p_text(test.p_value)})."
    table["share"] = [f"{x:.0%}" for x in table["share"]]
    mtbf = titled("MTBF now", fits.fleet.time_unit)
    names = {"name": fits.column, "mtbf": mtbf, "mtbf_lower": "lower", "mtbf_upper": "upper"}
    failed = [f"{name} has no estimate. {error}" for name, error in fits.failed.items()]
    return [words, {names.get(k, k): x for k, x in table.items()}, *failed]


def _table(fits: Fits, level: float) -> Table:
    rows = []
    for name, fleet in fits.fleets.items():
        count = int(fleet.failures.sum())
        row = {"name": name, "systems": len(fleet), "failures": count}
        row["share"] = count / fits.fleet.failures.sum()
        if fit := fits.get(name):
            terms = specification_of(fit).coding.terms
            row |= {k: x for k, x in fit.params.items() if k not in terms}
            row |= {k: x for k, x in fit.current(level).items() if k.startswith("mtbf")}
        rows.append(row)
    return from_rows(rows)


def _few(column: str, parts: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    if len(parts) > _MOST_PARTS:
        raise InputError(f"{column} has {len(parts):,} values, and the limit is {_MOST_PARTS}.")
    return parts


def _fit_each(fits: Fits, solver: SolverName) -> Fits:
    for name, part in fits.fleets.items():
        try:
            fits._fits[name] = fit_specification(part, carried_over(fits._whole, part), solver)  # noqa: SLF001 (this file owns the class)
        except NoEstimateError as error:
            fits.failed[name] = error
        except InputError as error:
            raise InputError(f"For {fits.column} {name}: {error}") from None
    if not fits:
        raise next(
            iter(fits.failed.values()), NoEstimateError("There are no failures.", "no_failures")
        )
    return fits
