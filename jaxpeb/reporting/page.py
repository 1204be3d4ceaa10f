"""The HTML report: one page with no outside resources."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError, check_positive
from jaxpeb.inference.forecasts.ranking import system_chances
from jaxpeb.inference.forecasts.sites import site_table
from jaxpeb.inference.forecasts.systems import SystemMethod, system_table
from jaxpeb.inference.hypotheses.checks import Checks
from jaxpeb.inference.hypotheses.goodness import frequencies
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.inference.intervals.methods import IntervalMethod
from jaxpeb.reporting import plots
from jaxpeb.reporting.findings import current_mtbf, findings, run_checks_for, run_tests, verdicts
from jaxpeb.reporting.markup import answers, figure, heading, note, table, write_page
from jaxpeb.reporting.traits import traits
from jaxpeb.results import forecast, groups
from jaxpeb.results.fit import Fit, fitted_of
from jaxpeb.results.groups import Fits
from jaxpeb.results.summary import headline, notes, shown_sites, shown_systems, summary_table
from jaxpeb.results.tables import Table, from_rows
from jaxpeb.results.units import per

# Round choices, which keep the page short and its file small.
_FIRST_ROWS = 12  # of a table of systems, before it folds
_MOST_ROWS = 2000  # of that table, unfolded
_ROWS_OF_A_PART = 3  # of the forecast of a group or mode
_MOST_IN_FOREST = 25
_MOST_HISTORIES = 30
_MOST_COUNTS = 8  # The table of frequencies pools this many failures and more.
# That table says little unless many systems share each count. Round choices too.
_FREQUENCIES_FROM_SYSTEMS = 10
_FREQUENCIES_BELOW_MEAN = 10
_PROFILED = {
    "delta": "0 means identical systems",
    "site_delta": "0 means identical sites",
    "q": "0 is as good as new, and 1 as bad as old",
}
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
    horizon = _usual_horizon(fit.fleet) if horizon is None else check_positive("horizon", horizon)
    if isinstance(fit, Fits):
        body = _page_of_parts(fit, level, intervals, system_intervals, horizon)
    else:
        body = _page_of_one(fit, level, intervals, system_intervals, horizon)
    write_page(path, title, body)


def _usual_horizon(fleet: Fleet) -> float:
    """A quarter of the median exposure, to one significant digit."""
    typical = np.median(fleet.exposure[fleet.exposure > 0])
    return float(f"{typical / 4:.1g}")


def _page_of_one(
    fit: Fit,
    level: float,
    intervals: IntervalMethod | None,
    system_intervals: SystemMethod | None,
    horizon: float,
) -> Iterator[str]:
    fitted = fitted_of(fit)
    checks = run_checks_for(fit)
    summary = summary_table(fitted, level, intervals)
    systems = system_table(fitted, level, system_intervals)
    mtbf = current_mtbf(fit, fit.current(level), level)
    # The bootstraps come last. They make this a long job, which compiles its small kernels too.
    tests = run_tests(fit, "report")
    yield note(f"{headline(fitted)}.")
    yield answers([*findings(fit, tests, checks, systems, summary, level), mtbf])
    if fitted.spec.coding.sites:
        yield from _sites(fit, level)
    yield from _systems(fit, systems | system_chances(fitted), level)
    yield heading("Forecast and spares")
    yield from _forecast(fit, horizon, level, _FIRST_ROWS)
    yield from _model(fit, summary, level)
    yield from _checks(fit, tests, checks)
    yield from _data(fit, level)


def _page_of_parts(
    fits: Fits,
    level: float,
    intervals: IntervalMethod | None,
    system_intervals: SystemMethod | None,
    horizon: float,
) -> Iterator[str]:
    """The page of groups or modes."""
    verdict, *rest = groups.parts_of(fits, level)
    yield answers([(str(verdict), "")])
    yield from _notes_and_tables(rest)
    if fits.by_mode:
        yield figure(partial(plots.pareto, fits), 3.6, "The failures of each mode.")
    if fits.fleet.layout != "counts":
        draw = partial(plots.cumulative, fits, level=level)
        yield figure(draw, 3.6, "The steeper a curve, the higher the rate.")
    for name, fit in fits.items():
        summary = summary_table(fitted_of(fit), level, intervals)
        systems = system_table(fitted_of(fit), level, system_intervals)
        found = verdicts(fit, systems, summary, level)
        found.append(current_mtbf(fit, fit.current(level), level))
        yield heading(f"{fits.column} {name}")
        yield answers(found)
        yield from _estimates(fit, summary, level)
        yield from _forecast(fit, horizon, level, _ROWS_OF_A_PART)


def _notes_and_tables(parts: list[str | Table]) -> Iterator[str]:
    return (note(x) if isinstance(x, str) else table(x) for x in parts)


def _method(columns: Table, level: float) -> str:
    name = columns["method"][0]
    return f"The {level * 100:g}% intervals ({name}) {_METHODS[name]}."


def _height(entries: int, rows: int) -> float:
    """In inches: room for the axis, and a line for each system or site."""
    return 1.3 + 0.19 * min(entries, rows)


def _sites(fit: Fit, level: float) -> Iterator[str]:
    sites = site_table(fitted_of(fit), level, None)
    yield heading("Sites, highest factor first")
    yield note(
        "A site's factor multiplies the rates of all its systems, and its rate is their mean now. "
        "The last two columns are the probabilities that its factor is above the mean, and highest."
    )
    yield table(shown_sites(sites, _MOST_ROWS))
    draw = partial(plots.site_forest, fit, level=level, most=_MOST_IN_FOREST)
    height = _height(len(sites["site"]), _MOST_IN_FOREST)
    yield figure(draw, height, "Each site's factor, borrowing strength from the others.")


def _systems(fit: Fit, systems: Table, level: float) -> Iterator[str]:
    order = np.lexsort((-systems["estimate"], fit.fleet.retired))

    def rows(chosen: np.ndarray) -> str:
        return table(shown_systems(fit.fleet, systems, chosen, traits(fit)))

    meaning = (
        "The estimate is each system's failure rate at the end of its observation, in failures "
        f"{per(fit.fleet.time_unit)}, borrowing strength from the fleet. The MTBF is one over it. "
        f"{_method(systems, level)}"
    )
    if "classical" in systems:
        meaning += " Classical is the system by itself; shrinkage is the weight given to the fleet."
    if len(fit.fleet) > 1:
        meaning += " p_worst is the probability that its rate is the highest."
    yield heading("Systems, highest rate first")
    yield note(meaning)
    yield rows(order[:_FIRST_ROWS])
    rest = order[_FIRST_ROWS:_MOST_ROWS]
    if len(rest):
        more = f"{len(rest):,} more of the {len(order):,} systems"
        yield f"<details><summary>{more}</summary>{rows(rest)}</details>"
    method = systems["method"][0]
    draw = partial(plots.forest, fit, level=level, method=method, most=_MOST_IN_FOREST)
    height = _height(len(fit.fleet), _MOST_IN_FOREST) + 1.2  # for the second axis and the legend
    yield figure(draw, height, "Each system's rate by itself and with the fleet.")


def _forecast(fit: Fit, horizon: float, level: float, most: int) -> Iterator[str]:
    try:
        return _notes_and_tables(forecast.parts_of(fit.predict(horizon, level=level), most))
    except InputError as error:
        return _notes_and_tables([f"There is no forecast. {error}"])


def _estimates(fit: Fit, summary: Table, level: float) -> Iterator[str]:
    yield table({name: x for name, x in summary.items() if name != "method"})
    remarks = [_method(summary, level)]
    if "delta" in fit.params:
        remarks.append("delta is the variance of the systems' rates over their squared mean.")
    if "site_delta" in fit.params:
        remarks.append("That is within a site, and site_delta is the same between sites.")
    remarks += notes(fitted_of(fit), summary, level)
    yield note(" ".join(remarks))


def _model(fit: Fit, summary: Table, level: float) -> Iterator[str]:
    yield heading("Model")
    yield from _estimates(fit, summary, level)
    if fit.fleet.layout != "counts":
        caption = "A straight line means a steady rate; an upward bend means wear."
        yield figure(partial(plots.cumulative, fit, level=level), 3.6, caption)
    if fitted_of(fit).model.offers.knots:
        caption = "The rate of a typical system. The band is its uncertainty at each age."
        yield figure(partial(plots.rate, fit, level=level), 3.6, caption)
    for name, meaning in _PROFILED.items():
        if name in fitted_of(fit).parameters.free:
            row = summary["parameter"].index(name)
            interval = [summary["lower"][row], summary["upper"][row]]
            draw = partial(plots.profile, fit, name, level=level, interval=interval)
            yield figure(draw, 3, f"The band is {name}'s interval in the table; {meaning}.")
    if fit.params.get("delta"):
        caption = (
            "The spread of the fleet, and where the highest, middle and lowest systems lie in it."
        )
        yield figure(partial(plots.prior_and_posteriors, fit), 3, caption)


def _checks(fit: Fit, tests: dict[str, Hypothesis], checks: Checks) -> Iterator[str]:
    rows = [
        {
            "test": name,
            "statistic": test.statistic,
            "p-value": test.p_value,
            "bootstrap fleets": test.replicates or None,
        }
        for name, test in tests.items()
    ]
    yield heading("Checks")
    yield table(from_rows(rows))
    yield from (note(f"{name}: {check.answer}") for name, check in checks.items())
    yield note("A test is left out where these data do not allow it, or where it would take long.")
    yield from _frequencies(fit)


def _frequencies(fit: Fit) -> Iterator[str]:
    fleet = fit.fleet
    offers = fitted_of(fit).model.offers
    if not offers.common_baseline or offers.repair is not None:
        return
    if len(fleet) < _FREQUENCIES_FROM_SYSTEMS or fleet.failures.mean() >= _FREQUENCIES_BELOW_MEAN:
        return
    top = min(int(fleet.failures.max()) + 1, _MOST_COUNTS)
    yield note("Systems with each number of failures:")
    yield table({**frequencies(fitted_of(fit), top), "failures": [*range(top), f"{top} or more"]})


def _data(fit: Fit, level: float) -> Iterator[str]:
    fleet = fit.fleet
    yield heading("Data")
    yield note(f"{fleet.describe()}.")
    caption = "When each system was watched, and its failures."
    draw = partial(plots.events, fleet, most=_MOST_HISTORIES)
    yield figure(draw, _height(len(fleet), _MOST_HISTORIES), caption)
    costs = [name for name in fleet.failure_columns if "cost" in name.casefold()]
    if not costs:
        return
    try:
        draw = partial(plots.cumulative, fleet, level=level, cost=costs[0])
        yield figure(draw, 3.6, "The mean cost of a system's failures up to each age.")
    except InputError as error:
        yield note(f"There is no plot of costs. {error}")
