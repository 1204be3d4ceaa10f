"""One fit for each group of systems, or for each failure mode."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.covariates import Reference, groups_of, positions_by_value
from jaxpeb.data.fleet import Fleet, check_fleet, failure_column, select_failures, select_systems
from jaxpeb.data.seasons import Seasons
from jaxpeb.data.text import p_text
from jaxpeb.errors import InputError, NoEstimateError
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.solvers import SolverName
from jaxpeb.inference.hypotheses.deviances import likelihood_ratio
from jaxpeb.inference.hypotheses.outcome import Hypothesis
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
    Row,
    Table,
    as_frame,
    from_rows,
    parts_as_html,
    parts_as_text,
)
from jaxpeb.results.units import titled

if TYPE_CHECKING:
    import pandas as pd

_MOST_PARTS = 200  # A round limit. A column with more values is likely an id or free text.


def fit_by(
    fleet: Fleet,
    column: str,
    model: ModelLike | None = None,
    *,
    covariates: Sequence[str] | None = None,
    solver: SolverName = "newton",
    fixed: Fixed | None = None,
    reference: Reference | None = None,
    sites: str | None = None,
    seasons: Seasons | None = None,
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
    groups = groups_of(check_fleet(fleet), column)
    _check_few(column, len(groups))
    parts = {name: select_systems(fleet, chosen) for name, chosen in groups.items()}
    whole = specification_for(fleet, model, covariates, fixed, reference, sites, seasons)
    return _fit_each(fleet, column, parts, whole, solver, by_mode=False)


def fit_by_mode(
    fleet: Fleet,
    column: str,
    model: ModelLike | None = None,
    *,
    covariates: Sequence[str] | None = None,
    solver: SolverName = "newton",
    fixed: Fixed | None = None,
    reference: Reference | None = None,
    sites: str | None = None,
    seasons: Seasons | None = None,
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
    modes = positions_by_value(failure_column(check_fleet(fleet), column))
    _check_few(column, len(modes))
    ranked = sorted(modes, key=lambda name: -len(modes[name]))
    parts = {name: select_failures(fleet, modes[name]) for name in ranked}
    whole = specification_for(fleet, model, covariates, fixed, reference, sites, seasons)
    return _fit_each(fleet, column, parts, whole, solver, by_mode=True)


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

    def test(self) -> Hypothesis[float]:
        """Do the groups differ in any parameter? The likelihood ratio against one fit of them all.

        A group that has failures but no estimate is left out.
        """
        empty = [name for name, error in self.failed.items() if error.status == "no_failures"]
        if self.by_mode or not self._fits or len(self) + len(empty) < 2:
            raise InputError("The test needs at least two groups of systems with estimates.")
        groups = groups_of(self.fleet, self.column)
        systems = np.sort(np.hstack([groups[name] for name in (*self, *empty)]))
        together = select_systems(self.fleet, systems)
        pooled = fit_one(together, carried_over(self._whole, together))

        # A group without failures has one parameter, a rate of 0, and a log-likelihood of 0.
        parameters = sum(len(specification_of(fit).parameters.free) for fit in self.values())
        freedom = parameters + len(empty) - len(pooled.parameters.free)
        loglik = np.array(sum(fit.loglik for fit in self.values()))
        deviance, p = likelihood_ratio(loglik, pooled.solution.loglik[0], freedom)
        return Hypothesis("likelihood-ratio", float(deviance), float(p), float(p))

    def __repr__(self) -> str:
        return parts_as_text(parts_of(self))

    def _repr_html_(self) -> str:
        return parts_as_html(parts_of(self))


def difference(fits: Fits) -> Hypothesis[float] | None:
    """`Fits.test`, where it applies."""
    try:
        return fits.test()
    except (InputError, NoEstimateError):
        return None


def parts_of(fits: Fits, level: float = 0.95) -> list[str | Table]:
    """A verdict, the table, and what has no estimate."""
    table = dict(_table(fits, level))
    opening = _opening(fits, table, level)
    table["share"] = [f"{share:.0%}" for share in table["share"]]
    titles = {
        "name": fits.column,
        "mtbf": titled("MTBF now", fits.fleet.time_unit),
        "mtbf_lower": "lower",
        "mtbf_upper": "upper",
    }
    shown = {titles.get(name, name): column for name, column in table.items()}
    failed = [f"{name} has no estimate. {error}" for name, error in fits.failed.items()]
    return [opening, shown, *failed]


def _opening(fits: Fits, table: Table, level: float) -> str:
    if fits.by_mode:
        return (
            f"The commonest {fits.column} is {table['name'][0]}, with {table['share'][0]:.0%} of "
            "the failures. Each fit covers every system's whole exposure."
        )
    test = difference(fits)
    if test is None:
        return f"There is one fit for each {fits.column}."
    verdict = "differ" if test.p_value < 1 - level else "show no clear difference"
    return f"The groups by {fits.column} {verdict} ({p_text(test.p_value)})."


def _table(fits: Fits, level: float) -> Table:
    """The columns of `Fits.summary`."""
    rows = []
    for name, fleet in fits.fleets.items():
        count = int(fleet.failures.sum())
        row: Row = {"name": name, "systems": len(fleet), "failures": count}
        row["share"] = count / fits.fleet.failures.sum()
        if fit := fits.get(name):
            effects = specification_of(fit).coding.terms
            row |= {key: x for key, x in fit.params.items() if key not in effects}
            row |= {key: x for key, x in fit.current(level).items() if key.startswith("mtbf")}
        rows.append(row)
    return from_rows(rows)


def _check_few(column: str, count: int) -> None:
    if count > _MOST_PARTS:
        raise InputError(f"{column} has {count:,} values, and the limit is {_MOST_PARTS}.")


def _fit_each(
    fleet: Fleet,
    column: str,
    parts: dict[str, Fleet],
    whole: Specification,
    solver: SolverName,
    *,
    by_mode: bool,
) -> Fits:
    """Fit the `parts` of `fleet` with the choices of `whole`. At least one needs an estimate."""
    fits = {}
    failed = {}
    for name, part in parts.items():
        try:
            fits[name] = fit_specification(part, carried_over(whole, part), solver)
        except NoEstimateError as error:
            failed[name] = error
        except InputError as error:
            raise InputError(f"For {column} {name}: {error}") from None
    if fits:
        return Fits(column, by_mode, fleet, parts, failed, fits, whole)
    if failed:
        raise next(iter(failed.values()))
    raise NoEstimateError("There are no failures.", "no_failures")
