"""The HTML report: one page with no outside resources."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxpeb.errors import InputError, check_positive
from jaxpeb.inference.forecasts.systems import SystemMethod, system_table
from jaxpeb.inference.hypotheses.checks import Checks
from jaxpeb.inference.hypotheses.goodness import frequencies
from jaxpeb.inference.hypotheses.likelihood_ratio import Hypothesis
from jaxpeb.inference.intervals.methods import IntervalMethod
from jaxpeb.reporting import plots
from jaxpeb.reporting.covariates import traits
from jaxpeb.reporting.evidence import run_checks_for, run_tests
from jaxpeb.reporting.findings import current_mtbf, findings, verdicts
from jaxpeb.reporting.markup import answers, figure, heading, note, table, write_page
from jaxpeb.results import forecast, groups
from jaxpeb.results.fit import Fit, fitted_of
from jaxpeb.results.groups import Fits
from jaxpeb.results.summary import headline, notes, shown_systems, summary_table
from jaxpeb.results.tables import Table, from_rows
from jaxpeb.results.units import per

_FIRST_ROWS = 12
_MOST_ROWS = 2000
_PROFILED = {"delta": "0 means identical systems", "q": "0 is as good as new, and 1 as bad as old"}
_METHODS = {
    "posterior": "allow for the uncertainty of all the fleet's parameters",
    "integrated": "average over the uncertain spread between systems",
    "hierarchical": "allow for the uncertainty of the fleet's parameters",
    "kass-steffey": "allow to first order for the uncertainty of the fleet's parameters",
    "plug-in": "take the fleet's parameters as known, and so are too short for a small fleet",
    "normal": (
        "are the mean plus and minus a multiple of the SD, and are too short for a small fleet"
    ),
    "profile": "come from the profile likelihood",
    "wald": "come from the standard errors",
    "bootstrap": "come from a parametric bootstrap",
}


def write_report(
    fit: Fit | Fits,
    path: str | os.PathLike[str],
    *,
    title: str = "Fleet failure report",
    level: float = 0.95,
    intervals: IntervalMethod | None = None,
    system_intervals: SystemMethod | None = None,
    horizon: float | None = None,
) -> None:
    """Write one self-contained page: the findings in plain words, then tables and plots.

    `intervals` and `system_intervals` are the methods of `Fit.summary` and `Fit.systems`. The
    forecast's `horizon` is by default about a quarter of a typical system's exposure.

    Example:
        >>> import jaxpeb as peb
        >>> write_report(peb.fit(peb.datasets.load("radc-3"), "constant+gamma"), "report.html")
    """
    if not isinstance(fit, Fit | Fits):
        raise InputError(f"A report is made from the result of fit, not a {type(fit).__name__}.")
    usual = float(f"{np.median(fit.fleet.exposure[fit.fleet.exposure > 0]) / 4:.1g}")
    ahead = usual if horizon is None else check_positive("horizon", horizon)
    if isinstance(fit, Fits):
        write_page(path, title, _parts(fit, level, (intervals, system_intervals), ahead))
        return
    fitted, tests, checks = fitted_of(fit), run_tests(fit, "report"), run_checks_for(fit)
    summary, systems = (
        summary_table(fitted, level, intervals),
        system_table(fitted, level, system_intervals),
    )
    now = current_mtbf(fit, fit.current(level), level)
    body = [
        note(f"{headline(fitted)}."),
        answers([*findings(fit, tests, checks, systems, summary, level), now]),
        *_systems(fit, systems, level),
        heading("Forecast and spares"),
        *_forecast(fit, ahead, level, _FIRST_ROWS),
        *_model(fit, summary, level),
        *_checks(fit, tests, checks),
        *_data(fit, level),
    ]
    write_page(path, title, body)


def _parts(
    fits: Fits, level: float, methods: tuple[str | None, str | None], horizon: float
) -> Iterator[str]:
    """The page of groups or modes."""
    verdict, *rest = groups.parts_of(fits, level)
    yield answers([(str(verdict), "")])
    yield from _mixed(rest)
    if fits.by_mode:
        yield figure(partial(plots.pareto, fits), 3.6, "The failures of each mode.")
    if fits.fleet.layout != "counts":
        yield figure(
            partial(plots.cumulative, fits, level=level),
            3.6,
            "The steeper a curve, the higher the rate.",
        )
    for name, fit in fits.items():
        summary, systems = (
            summary_table(fitted_of(fit), level, methods[0]),
            system_table(fitted_of(fit), level, methods[1]),
        )
        yield heading(f"{fits.column} {name}")
        yield answers(
            [
                *verdicts(fit, systems, summary, level),
                current_mtbf(fit, fit.current(level), level),
            ]
        )
        yield from _estimates(fit, summary, level)
        yield from _forecast(fit, horizon, level, 3)


def _mixed(parts: list[str | Table]) -> Iterator[str]:
    return (note(x) if isinstance(x, str) else table(x) for x in parts)


def _method(columns: Table, level: float) -> str:
    name = columns["method"][0]
    return f"The {level * 100:g}% intervals ({name}) {_METHODS[name]}."


def _height(fit: Fit, rows: int) -> float:
    return 1.3 + 0.19 * min(len(fit.fleet), rows)


def _systems(fit: Fit, systems: Table, level: float) -> Iterator[str]:
    order = np.lexsort((-systems["estimate"], fit.fleet.retired))

    def rows(chosen: np.ndarray) -> str:
        return table(shown_systems(fit.fleet, systems, chosen, traits(fit)))

    yield heading("Systems, highest rate first")
    yield note(
        "The estimate is each system's failure rate at the end of its observation, in failures "
        f"{per(fit.fleet.time_unit)}, borrowing strength from the fleet. The MTBF is one over it. "
        f"{_method(systems, level)}"
        + " Classical is the system by itself; shrinkage is the weight given to the fleet."
        * ("classical" in systems)
    )
    yield rows(order[:_FIRST_ROWS])
    if len(rest := order[_FIRST_ROWS:_MOST_ROWS]):
        more = f"{len(rest):,} more of the {len(order):,} systems"
        yield f"<details><summary>{more}</summary>{rows(rest)}</details>"
    draw = partial(plots.forest, fit, level=level, method=systems["method"][0], most=25)
    yield figure(draw, _height(fit, 25) + 1.2, "Each system's rate by itself and with the fleet.")


def _forecast(fit: Fit, horizon: float, level: float, most: int) -> Iterator[str]:
    try:
        return _mixed(forecast.parts_of(fit.predict(horizon, level=level), most))
    except InputError as error:
        return _mixed([f"There is no forecast. {error}"])


def _estimates(fit: Fit, summary: Table, level: float) -> Iterator[str]:
    yield table({name: x for name, x in summary.items() if name != "method"})
    delta = ["delta is the variance of the systems' rates over their squared mean."] * (
        "delta" in fit.params
    )
    yield note(" ".join([_method(summary, level), *delta, *notes(fitted_of(fit), summary, level)]))


def _model(fit: Fit, summary: Table, level: float) -> Iterator[str]:
    yield heading("Model")
    yield from _estimates(fit, summary, level)
    if fit.fleet.layout != "counts":
        caption = "A straight line means a steady rate; an upward bend means wear."
        yield figure(partial(plots.cumulative, fit, level=level), 3.6, caption)
    for name, meaning in _PROFILED.items():
        if name in fitted_of(fit).parameters.free:
            ends = [summary[side][summary["parameter"].index(name)] for side in ("lower", "upper")]
            draw = partial(plots.profile, fit, name, level=level, interval=ends)
            yield figure(draw, 3, f"The band is {name}'s interval in the table; {meaning}.")
    if fit.params.get("delta"):
        caption = (
            "The spread of the fleet, and where the highest, middle and lowest systems lie in it."
        )
        yield figure(partial(plots.prior_and_posteriors, fit), 3, caption)


def _checks(fit: Fit, tests: dict[str, Hypothesis], checks: Checks) -> Iterator[str]:
    fleet, model = fit.fleet, fitted_of(fit).model
    listed = [
        {
            "test": name,
            "statistic": t.statistic,
            "p-value": t.p_value,
            "bootstrap fleets": t.replicates or None,
        }
        for name, t in tests.items()
    ]
    yield heading("Checks")
    yield table(from_rows(listed))
    yield from (note(check.answer) for check in checks.values() if check.failed is False)
    yield note("A test is left out where these data do not allow it, or where it would take long.")
    if (
        model.offers.common_baseline
        and model.offers.repair is None
        and len(fleet) >= 10
        and fleet.failures.mean() < 10
    ):
        top = min(int(fleet.failures.max()) + 1, 8)
        counts = {**frequencies(fitted_of(fit), top), "failures": [*range(top), f"{top} or more"]}
        yield from _mixed(["Systems with each number of failures:", counts])


def _data(fit: Fit, level: float) -> Iterator[str]:
    fleet = fit.fleet
    yield heading("Data")
    yield note(f"{fleet.describe()}.")
    caption = "When each system was watched, and its failures."
    yield figure(partial(plots.events, fleet, most=30), _height(fit, 30), caption)
    for name in [name for name in fleet.failure_columns if "cost" in name.casefold()][:1]:
        try:
            draw = partial(plots.cumulative, fleet, level=level, cost=name)
            yield figure(draw, 3.6, "The mean cost of a system's failures up to each age.")
        except InputError as error:
            yield note(f"There is no plot of costs. {error}")
