"""One fit for each group of systems, or for each failure mode."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from jaxpeb.data.covariates import Reference
from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.data.seasons import Seasons
from jaxpeb.data.sites import site_index
from jaxpeb.data.splitting import groups_of, merged_spellings, split
from jaxpeb.data.text import level_label, p_text, with_column
from jaxpeb.errors import InputError, NoEstimateError, check_choice, check_whole
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.solvers import SolverName
from jaxpeb.inference import cautions
from jaxpeb.inference.forecasts.prediction import Request
from jaxpeb.inference.forecasts.systems import PosteriorMethod
from jaxpeb.inference.forecasts.usage import Usage, usage_of
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.models.registry import ModelLike, resolve
from jaxpeb.models.specification import Fixed, Specification
from jaxpeb.results import saving
from jaxpeb.results.fit import (
    Fit,
    assemble,
    fit_specification,
    fitted_of,
    specification_of,
    stored_of,
)
from jaxpeb.results.forecasts import Forecasts, forecasts_of
from jaxpeb.results.group_tests import compare_groups
from jaxpeb.results.overhaul import Overhaul
from jaxpeb.results.overhaul_inputs import RepairCost
from jaxpeb.results.overhaul_plans import overhaul_of
from jaxpeb.results.parts import Parts
from jaxpeb.results.specifying import carried_over, specification_for
from jaxpeb.results.tables import (
    Row,
    Table,
    as_frame,
    from_rows,
    parts_as_html,
    parts_as_text,
    upper_limit,
)
from jaxpeb.results.units import titled

if TYPE_CHECKING:
    import pandas as pd

_PERMUTATIONS = 1999  # The least p-value, 1 / 2000, is then below 0.001.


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
    whole = specification_for(fleet, model, covariates, fixed, reference, sites, seasons)
    return fit_each(fleet, column, whole, solver, by_mode=False)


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

    The commonest mode comes first, and failures without one are the mode "(blank)". Values
    that differ only in letter case are one mode, with a warning.

    Example:
        >>> import jaxpeb as peb
        >>> log = {"time": [2, 5, 7, 10], "event": [1, 1, 1, 0]}
        >>> log["mode"] = ["seal", "leak", "seal", ""]
        >>> round(fit_by_mode(peb.read_fleet(log), "mode", "constant")["seal"].params["lambda"], 6)
        0.2
    """
    whole = specification_for(fleet, model, covariates, fixed, reference, sites, seasons)
    return fit_each(fleet, column, whole, solver, by_mode=True)


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Mapping[str, Fit]):
    """The `Fit` of each group or mode, by name. `fit_by`, `fit_by_mode` and `load_fit` make one.

    Attributes:
        fleets: The records of each.
        failed: For each one that has no estimate, or that the model refuses, the reason.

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

    def test(self, replicates: int = _PERMUTATIONS, seed: int = 0) -> Hypothesis[float]:
        """Do the groups differ? The outcome's `method` says which of two tests was used.

        Large groups get the "likelihood-ratio" of their own fits against one fit of them all. Its
        chi-square fails for small groups, which get a "permutation" of the systems, so many times:
        it compares how often they fail, and how late in life.
        """
        test, caution = self._test(check_whole("replicates", replicates), seed)
        cautions.warn(caution)
        return test

    def predict(
        self,
        horizon: float,
        *,
        level: float = 0.95,
        spares: float = 0.95,
        method: PosteriorMethod | None = None,
        covariates: Mapping[str, str | float] | None = None,
        usage: Usage | None = None,
        periods: int | Seasons | None = None,
        site: str | float | None = None,
        repair_cost: RepairCost | None = None,
    ) -> Forecasts:
        """`Fit.predict` for each part, and their total.

        A part that has failures but no fit gets a constant rate, so that the total lacks none.
        `repair_cost` adds what the failures cost: it is a number, a dict by part, or a column whose
        mean in each part is used. `Forecasts` has an example.
        """
        parts = engine_parts(self)
        of_fleet = usage_of(self.fleet, usage)
        groups = {} if self.by_mode else groups_of(self.fleet, self.column)
        requests = {}
        for name, fitted in parts.fits.items():
            own = of_fleet if of_fleet is None or self.by_mode else of_fleet[:, groups[name]]
            future = None if name in parts.stand_ins else covariates
            requests[name] = Request.of(fitted.spec, horizon, level, spares, method, future, own)
        sites = _sites_of_new_systems(parts, self._whole, site)
        forecasts = forecasts_of(parts, requests, periods, sites, repair_cost)
        doubts = [
            cautions.too_short(fitted, new_system=True)
            for name, fitted in parts.fits.items()
            if forecasts[name].new_system and requests[name].method == "posterior"
        ]
        cautions.warn(next(filter(None, doubts), ""))
        return forecasts

    def overhaul(
        self,
        repair_cost: RepairCost,
        overhaul_cost: float,
        *,
        level: float = 0.95,
        overhauled: bool | None = None,
    ) -> Overhaul:
        """The age T that minimises (overhaul_cost + the sum of c_k M_k(T) over the modes k) / T.

        An overhaul renews every mode, and c_k is the cost of one repair of the mode k. For groups
        it is the best age for all of them, and `parts` has each one's own. `repair_cost` is as in
        `predict`, and `overhauled` as in `Fit.overhaul`.

        Example:
            >>> import jaxpeb as peb
            >>> log = {"time": [2, 5, 7, 10], "event": [1, 1, 1, 0]}
            >>> log["mode"] = ["seal", "leak", "seal", ""]
            >>> modes = peb.fit_by_mode(peb.read_fleet(log), "mode", fixed={"beta": 2})
            >>> round(modes.overhaul({"seal": 10, "leak": 80}, 64).age["estimate"], 3)
            8.0
        """
        plan = overhaul_of(engine_parts(self), repair_cost, overhaul_cost, level, overhauled)
        for caution in plan.cautions:
            cautions.warn(caution)
        return plan

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fits and their data to versioned JSON, atomically. `load_fit` opens it."""
        fits = {name: stored_of(fit) for name, fit in self.items()}
        whole = (self.column, self.by_mode, self._whole, self.fleet)
        saving.write(path, saving.StoredParts(*whole, fits, self.failed))

    def _test(self, replicates: int, seed: int) -> tuple[Hypothesis[float], str]:
        if self.by_mode or len(self.fleets) < 2:
            raise InputError("The test needs at least two groups of systems.")
        groups = groups_of(self.fleet, self.column)
        seed = check_whole("seed", seed, least=0)
        return compare_groups(self.fleet, self._whole, groups, self, replicates, seed)

    @cached_property
    def _difference(self) -> tuple[Hypothesis[float], str] | None:
        try:
            return self._test(_PERMUTATIONS, 0)
        except (InputError, NoEstimateError):
            return None

    def __repr__(self) -> str:
        return parts_as_text(parts_of(self))

    def _repr_html_(self) -> str:
        return parts_as_html(parts_of(self))


def difference(fits: Fits) -> tuple[Hypothesis[float], str] | None:
    """`Fits.test` and its caution or "", where it applies."""
    return fits._difference  # noqa: SLF001 (this file owns the class)


def whole_specification(fits: Fits) -> Specification:
    """The choices that the fits share, coded for the whole fleet."""
    return fits._whole  # noqa: SLF001 (this file owns the class)


def with_fits(fits: Fits, others: Mapping[str, Fit]) -> Fits:
    """`fits`, with `others` in the place of those of the same names."""
    return replace(fits, _fits={**fits, **others})


def engine_parts(fits: Fits) -> Parts:
    """The engine's form of `fits`, with a constant rate for a part that has failures and no fit."""
    chosen = {}
    stand_ins = []
    notes = []
    for name, fleet in fits.fleets.items():
        part = with_column(fits.column, name)
        if fleet.retired.all() and not fits.fleet.retired.all():
            notes.append(f"It leaves out {part}, whose systems are all retired.")
        elif name in fits:
            chosen[name] = fitted_of(fits[name])
        elif fleet.failures.any() and fleet.exposure.any():
            chosen[name] = fit_one(fleet, Specification(resolve("constant")))
            stand_ins.append(name)
            notes.append(f"The model has no estimate for {part}, so it gets a constant rate.")
        else:
            notes.append(
                f"It leaves out {part}, which has no failures to fit. One fit with {fits.column} "
                "as its sites would include it."
            )
    if not chosen:
        raise NoEstimateError(f"No {fits.column} in service has failures.", "no_failures")
    whole = (fits.column, fits.by_mode, fits.fleet, fits.fleets)
    return Parts(*whole, chosen, tuple(stand_ins), tuple(notes))


def assemble_parts(stored: saving.StoredParts) -> Fits:
    """The fits that a file holds."""
    fleets = split(stored.fleet, stored.column, by_mode=stored.by_mode)
    if not stored.fits or sorted(fleets) != sorted([*stored.fits, *stored.failed]):
        raise InputError(f"its fits are not those of each {stored.column} in its records")
    fits = {name: assemble(stored.fits[name]) for name in fleets if name in stored.fits}
    column, by_mode, whole, fleet, _, failed = stored
    return Fits(column, by_mode, fleet, fleets, failed, fits, whole)


def parts_of(fits: Fits, level: float = 0.95) -> list[str | Table]:
    """A verdict, the table, and what has no estimate."""
    table = dict(_table(fits, level))
    opening = _opening(fits, table, level)
    table["share"] = [f"{share:.0%}" for share in table["share"]]
    table["mtbf_upper"] = list(map(upper_limit, table["mtbf"], table["mtbf_upper"]))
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
    found = difference(fits)
    if found is None:
        return f"There is one fit for each {fits.column}."
    test, caution = found
    verdict = "differ" if test.p_value < 1 - level else "show no clear difference"
    return f"The groups by {fits.column} {verdict} ({p_text(test.p_value)}). {caution}".rstrip()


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


def _sites_of_new_systems(
    parts: Parts, whole: Specification, site: str | float | None
) -> dict[str, str | None]:
    """For each part, `site` if it has a system there, and otherwise None for a new site."""
    chosen: dict[str, str | None] = dict.fromkeys(parts.fits)
    if site is None:
        return chosen
    column = whole.coding.sites
    if column is None:
        raise InputError('These fits have no sites. Name their column, as in sites="farm".')
    label = check_choice("site", level_label(site), site_index(parts.fleet, column).names.tolist())
    for name, fitted in parts.fits.items():
        if name not in parts.stand_ins and label in site_index(fitted.records, column).names:
            chosen[name] = label
    return chosen


def fit_each(
    fleet: Fleet, column: str, whole: Specification, solver: SolverName, *, by_mode: bool
) -> Fits:
    """Fit each mode or group with the choices of `whole`. At least one needs an estimate."""
    parts = split(check_fleet(fleet), column, by_mode=by_mode)
    if by_mode:
        cautions.warn(merged_spellings(fleet, column))
    fits = {}
    failed = {}
    refusals = []
    for name, part in parts.items():
        try:
            fits[name] = fit_specification(part, carried_over(whole, part), solver)
        except NoEstimateError as error:
            failed[name] = error
        except InputError as error:
            failed[name] = NoEstimateError(str(error))  # with the status that a batch gives it
            refusals.append(f"For {with_column(column, name)}: {error}")
    if fits:
        return Fits(column, by_mode, fleet, parts, failed, fits, whole)
    if refusals:
        raise InputError(refusals[0])
    if failed:
        raise next(iter(failed.values()))
    raise NoEstimateError("There are no failures.", "no_failures")
