"""The HTML report: one page with no outside resources."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.seasons import SEASON, SEASON_NAMES
from jaxpeb.data.text import counted, p_text, with_column
from jaxpeb.errors import InputError, check_positive
from jaxpeb.inference.forecasts.ranking import system_chances
from jaxpeb.inference.forecasts.sites import site_table
from jaxpeb.inference.forecasts.systems import SystemMethod, system_table
from jaxpeb.inference.hypotheses.checks import Check, Checks
from jaxpeb.inference.hypotheses.goodness import frequencies
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.inference.intervals.methods import IntervalMethod
from jaxpeb.progress import ticking
from jaxpeb.reporting import plots
from jaxpeb.reporting.findings import (
    current_mtbf,
    findings_and_ranking,
    run_checks_for,
    run_tests,
    verdicts,
)
from jaxpeb.reporting.markup import (
    answers,
    check_list,
    figure,
    folded,
    heading,
    note,
    table,
    write_page,
)
from jaxpeb.reporting.traits import traits
from jaxpeb.results import forecast, groups
from jaxpeb.results.fit import Fit, fitted_of
from jaxpeb.results.groups import Fits
from jaxpeb.results.summary import headline, notes, shown_sites, shown_systems, summary_table
from jaxpeb.results.tables import Table, as_rows, from_rows, with_limits
from jaxpeb.results.units import per, titled

# Round choices, which keep the page short and its file small.
_FIRST_ROWS = 12  # of a table of systems, before it folds
_MOST_ROWS = 2000  # of that table, unfolded
_ROWS_OF_A_PART = 3  # of the forecast of a group or mode
_MOST_IN_FOREST = 25
_MOST_HISTORIES = 30
_MOST_PARTS_DRAWN = 6  # groups or modes whose rates get a plot each, as in `plots.cumulative`
_MOST_COUNTS = 8  # The table of frequencies pools this many failures and more.
# That table says little unless many systems share each count. Round choices too.
_FREQUENCIES_FROM_SYSTEMS = 10
_FREQUENCIES_BELOW_MEAN = 10
_PLOT_HEIGHT = 3.0  # inches, for a plot that has no row for each system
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
    title: str | None = None,
    level: float = 0.95,
    intervals: IntervalMethod | None = None,
    system_intervals: SystemMethod | None = None,
    horizon: float | None = None,
) -> None:
    """Write one self-contained page: the findings in plain words, then tables and plots.

    `intervals` and `system_intervals` are the methods of `Fit.summary` and `Fit.systems`. The
    forecast's `horizon` is by default about a quarter of a typical system's exposure, and the
    `title` gives the fleet's size and years.

    Example:
        >>> import jaxpeb as peb
        >>> write_report(peb.fit(peb.datasets.load("radc-3"), "constant+gamma"), "report.html")
    """
    if not isinstance(fit, Fit | Fits):
        raise InputError(f"A report is made from the result of fit, not a {type(fit).__name__}.")
    horizon = _usual_horizon(fit.fleet) if horizon is None else check_positive("horizon", horizon)
    with ticking("Writing the report"):
        if isinstance(fit, Fits):
            body = _page_of_parts(fit, level, intervals, system_intervals, horizon)
        else:
            body = _page_of_one(fit, level, intervals, system_intervals, horizon)
        write_page(path, _usual_title(fit) if title is None else title, body)


def _usual_title(fit: Fit | Fits) -> str:
    """Such as "147 failures of 30 systems at 6 sites, 2015 to 2024"."""
    fleet = fit.fleet
    title = f"{counted(fleet.failures.sum(), 'failure')} of {counted(len(fleet), 'system')}"
    if isinstance(fit, Fits):
        title += f", by {fit.column}"
    elif sites := fitted_of(fit).spec.coding.sites:
        title += f" at {counted(len(set(fleet.columns[sites])), 'site')}"
    if fleet.calendar is None:
        return title
    first_day = fleet.calendar.day(fleet.owner, fleet.start).min().round()
    # Records that end as a year begins have nothing of that year.
    last_day = fleet.calendar.day(fleet.owner, fleet.stop).max().round() - 1
    first, last = (np.datetime64(int(x), "D").astype("M8[Y]") for x in (first_day, last_day))
    return f"{title}, {first} to {last}" if last > first else f"{title}, {first}"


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
    """The page of one fit: its findings, then what to act on, and last the model and the data."""
    fitted = fitted_of(fit)
    checks = run_checks_for(fit)
    summary = summary_table(fitted, level, intervals)
    systems = system_table(fitted, level, system_intervals)
    mtbf = current_mtbf(fit, fit.current(level), level)
    # The bootstraps come last. They make this a long job, which compiles its small kernels too.
    tests = run_tests(fit, "report")
    found, ranking = findings_and_ranking(fit, tests, checks, systems, summary, level)
    yield note(f"{headline(fitted)}.")
    yield answers([*found, mtbf])
    if fitted.spec.coding.sites:
        yield from _sites(fit, level)
    if fitted.spec.coding.seasons:
        yield heading("Seasons")
        yield from _seasons(fit, summary, level)
    yield from _systems(fit, systems | system_chances(fitted), level)
    yield from _spread(fit, ranking)
    yield heading("Forecast and spares")
    yield from _forecast(fit, horizon, level, _FIRST_ROWS)
    yield from _model(fit, summary, level)
    yield from _checks(fit, tests, checks, level)
    yield from _data(fit, level)


def _page_of_parts(
    fits: Fits,
    level: float,
    intervals: IntervalMethod | None,
    system_intervals: SystemMethod | None,
    horizon: float,
) -> Iterator[str]:
    """The page of groups or modes: how they compare, and then a short section on each."""
    verdict, *rest = groups.parts_of(fits, level)
    yield answers([(str(verdict), "")])
    yield from _notes_and_tables(rest)
    if fits.by_mode:
        yield figure(partial(plots.pareto, fits), _PLOT_HEIGHT, "The failures of each mode.")
    if fits.fleet.layout != "counts":
        draw = partial(plots.cumulative, fits, level=level)
        yield figure(draw, _PLOT_HEIGHT, "The steeper a curve, the higher the rate.")
    largest = sorted(fits, key=lambda name: -fits[name].fleet.failures.sum())[:_MOST_PARTS_DRAWN]
    for name, fit in fits.items():
        summary = summary_table(fitted_of(fit), level, intervals)
        systems = system_table(fitted_of(fit), level, system_intervals)
        found = verdicts(fit, systems, summary, level)
        found.append(current_mtbf(fit, fit.current(level), level))
        yield heading(with_column(fits.column, name))
        yield answers(found)
        yield from _checks_of_a_part(run_checks_for(fit))
        yield from _estimates(fit, summary, level)
        yield from _seasons(fit, summary, level)
        if name in largest:
            yield from _rate(fit, level)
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


def _seasons(fit: Fit, summary: Table, level: float) -> Iterator[str]:
    coding = fitted_of(fit).spec.coding
    if coding.seasons is None:
        return
    fleet = fit.fleet
    effects = {row["parameter"]: row for row in as_rows(summary)}
    rows = []
    for season in SEASON_NAMES[coding.seasons]:
        ratio = "1"  # for the reference, which has no effect of its own
        if effect := effects.get(f"{SEASON}[{season}]"):
            ratio = with_limits(*np.exp([effect[x] for x in ("estimate", "lower", "upper")]))
        windows = fleet.columns[SEASON] == season
        rows.append(
            {
                "season": season,
                "rate ratio": ratio,
                "failures": int(fleet.counts[windows].sum()),
                titled("exposure", fleet.time_unit): (fleet.stop - fleet.start)[windows].sum(),
            }
        )
    yield note(
        f"The rate in each {coding.seasons} over that in {coding.reference[SEASON]}, for one "
        f"system at one age, with {level * 100:g}% intervals."
    )
    yield table(from_rows(rows))


def _systems(fit: Fit, systems: Table, level: float) -> Iterator[str]:
    """The systems' rates as a table and a plot. The highest come first, and the retired last."""
    order = np.lexsort((-systems["estimate"], fit.fleet.retired))

    def rows(chosen: np.ndarray) -> str:
        shown = shown_systems(fit.fleet, systems, chosen, traits(fit))
        leading = ("system", titled("MTBF", fit.fleet.time_unit))  # What most readers look for.
        return table({name: shown[name] for name in leading} | dict(shown))

    meaning = (
        "The estimate is each system's failure rate at the end of its observation, in failures "
        f"{per(fit.fleet.time_unit)}, borrowing strength from the fleet. The MTBF is one over it. "
        f"{_method(systems, level)}"
    )
    if "classical" in systems:
        meaning += " Classical is the system by itself; shrinkage is the weight given to the fleet."
    if len(fit.fleet) > 1:
        meaning += " p worst is the probability that its rate is the highest."
        if fitted_of(fit).model.offers.trend:
            meaning += " The findings compare systems at one age, so their order may differ."
    yield heading("Systems, highest rate first")
    yield note(meaning)
    yield rows(order[:_FIRST_ROWS])
    rest = order[_FIRST_ROWS:_MOST_ROWS]
    if len(rest):
        more = f"{len(rest):,} more of the {len(order):,} systems"
        yield folded(more, rows(rest))
    method = systems["method"][0]
    draw = partial(plots.forest, fit, level=level, method=method, most=_MOST_IN_FOREST)
    height = _height(len(fit.fleet), _MOST_IN_FOREST) + 1.4  # for the second axis and the legend
    yield figure(draw, height, "Each system's rate by itself and with the fleet.")


def _spread(fit: Fit, ranking: list[int]) -> Iterator[str]:
    if not fit.params.get("delta") or not ranking:
        return
    chosen = dict.fromkeys([ranking[0], ranking[len(ranking) // 2], ranking[-1]])
    names = [fit.fleet.names[system] for system in chosen]
    caption = (
        f"The spread of the fleet, with the system that ranks worst ({names[0]}), a middle one and "
        "the best."
    )
    if fitted_of(fit).spec.coding.given_columns:
        caption += " The curves show what the covariates leave unexplained."
    yield figure(partial(plots.prior_and_posteriors, fit, systems=names), _PLOT_HEIGHT, caption)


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
        yield figure(partial(plots.cumulative, fit, level=level), _PLOT_HEIGHT, caption)
    yield from _rate(fit, level)
    for name, meaning in _PROFILED.items():
        if name in fitted_of(fit).parameters.free:
            row = summary["parameter"].index(name)
            interval = [summary["lower"][row], summary["upper"][row]]
            draw = partial(plots.profile, fit, name, level=level, interval=interval)
            yield figure(
                draw, _PLOT_HEIGHT, f"The band is {name}'s interval in the table; {meaning}."
            )


def _rate(fit: Fit, level: float) -> Iterator[str]:
    offers = fitted_of(fit).model.offers
    if offers.common_baseline and offers.trend:
        caption = "The rate of a typical system. The band is its uncertainty at each age."
        yield figure(partial(plots.rate, fit, level=level), _PLOT_HEIGHT, caption)


def _checks(fit: Fit, tests: dict[str, Hypothesis], checks: Checks, level: float) -> Iterator[str]:
    every = dict(checks)
    if goodness := tests.get("fit"):
        is_poor = bool(goodness.p_value < 1 - level)
        outcome = "rejects" if is_poor else "does not reject"
        answer = f"The test of goodness of fit {outcome} the model ({p_text(goodness.p_value)})."
        every["fit"] = Check(is_poor, goodness.p_value, answer)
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
    yield check_list(every)
    yield table(from_rows(rows))
    yield note("A test is left out where these data do not allow it, or where it would take long.")
    yield from _frequencies(fit)


def _checks_of_a_part(checks: Checks) -> Iterator[str]:
    """Only those that fail are open, as the page has many parts."""
    failed = {name: check for name, check in checks.items() if check.failed}
    others = {name: check for name, check in checks.items() if not check.failed}
    if failed:
        yield check_list(failed)
    if others:
        yield folded(f"{counted(len(others), 'check')} that found no fault", check_list(others))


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
        yield figure(draw, _PLOT_HEIGHT, "The mean cost of a system's failures up to each age.")
    except InputError as error:
        yield note(f"There is no plot of costs. {error}")
