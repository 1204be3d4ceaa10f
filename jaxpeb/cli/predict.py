"""jaxpeb predict"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from jaxpeb.cli import inputs, options, outputs, parsing
from jaxpeb.cli.console import JsonObject, show
from jaxpeb.cli.keywords import PosteriorMethod, Seasons
from jaxpeb.cli.verdicts import Answer, Verdicts, show_checked
from jaxpeb.errors import InputError

if TYPE_CHECKING:
    from jaxpeb.results.fit import Fit
    from jaxpeb.results.forecast import Forecast
    from jaxpeb.results.groups import Fits


class Question(NamedTuple):
    """What the options ask of a fit."""

    horizon: float
    level: float
    spares: float
    method: PosteriorMethod | None
    future: dict[str, str]
    usage: float | str | None
    periods: int | Seasons | None
    site: str | None
    repair_cost: float | str | dict[str, float] | None


@options.reads_data
def command(
    source: options.SourceOrFit,
    *,
    horizon: Annotated[float, typer.Option(help="How much more time each system runs.")],
    model: options.ModelName = None,
    knots: options.Knots = None,
    covariates: options.CovariateNames = None,
    fix: options.Fix = None,
    reference: options.References = None,
    sites: options.Sites = None,
    seasons: options.SeasonKind = None,
    by: inputs.By = None,
    by_mode: inputs.ByMode = None,
    level: options.Level = 0.95,
    spares: Annotated[
        float, typer.Option(help="The probability that the spares must cover.")
    ] = 0.95,
    system_intervals: options.ForecastIntervals = None,
    future: Annotated[
        list[str] | None, typer.Option("--set", help="A covariate's future value, as hot=1.")
    ] = None,
    usage: Annotated[
        str | None,
        typer.Option(
            help="How much each system ages in a unit of the horizon: a number or a column."
        ),
    ] = None,
    periods: Annotated[
        str | None,
        typer.Option(help="Also forecast so many equal periods; with dates, by month or quarter."),
    ] = None,
    site: Annotated[
        str | None, typer.Option(help="With --sites, where the new system stands.")
    ] = None,
    repair_cost: Annotated[
        str | None,
        typer.Option(
            help="With --by-mode or --by, the cost of a failure: a number, a column, or a=1,b=2."
        ),
    ] = None,
    verdicts: Verdicts = True,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Forecast failures and spares for each system, a new system and the fleet."""
    question = Question(
        horizon=horizon,
        level=level,
        spares=spares,
        method=system_intervals,
        future=parsing.assignments("--set", future),
        usage=None if usage is None else parsing.number_or_column(usage),
        periods=_periods(periods),
        site=site,
        repair_cost=None if repair_cost is None else inputs.repair_cost(repair_cost),
    )
    choices = inputs.Choices(model, covariates, fix, reference, knots, sites, seasons)
    result = inputs.fit_or_parts(source, choices, reading, by, by_mode)
    inputs.warn_of_unused_actions(result)
    asked = answer(result, question, as_json)
    if verdicts:
        # The brief answer is about the fleet, which no new system's site changes.
        same = partial(answer, question=question._replace(site=None), as_json=as_json)
        show_checked(result, asked, same, as_json)
    else:
        show(as_json, lambda: asked.data, lambda: asked.text)


def answer(result: "Fit | Fits", question: Question, as_json: bool) -> Answer:
    """The forecast of one fit, or of each group or mode, as data, as text and in one line.

    The data have the current rates only `as_json`, since the text does not show them.
    """
    from jaxpeb.results.fit import Fit
    from jaxpeb.results.forecast import Forecast
    from jaxpeb.results.forecasts import Forecasts, rows_of
    from jaxpeb.results.groups import Fits
    from jaxpeb.results.tables import number, with_limits

    horizon, level, spares, method, future, usage, periods, site, repair_cost = question
    if isinstance(result, Fit) and repair_cost is not None:
        raise InputError("--repair-cost is for a forecast with --by-mode or --by.")
    predict: Callable[..., Forecast | Forecasts] = result.predict
    if not isinstance(result, Fit):
        predict = partial(result.predict, repair_cost=repair_cost)
    forecast = predict(
        horizon,
        level=level,
        spares=spares,
        method=method,
        covariates=_future_values(result, future),
        usage=usage,
        periods=periods,
        site=site,
    )
    data: JsonObject = {
        "model": inputs.model_name(result),
        "horizon": horizon,
        "level": level,
        "spares_probability": spares,
        "time_unit": result.fleet.time_unit or None,
    }
    if isinstance(forecast, Forecast):
        data |= _tables(forecast)
        if as_json and isinstance(result, Fit):
            data["current"] = result.current(level, method)
        forecasts = [forecast]
        total = forecast.fleet
    else:
        rows, period_totals = rows_of(forecast)
        each = {name: _tables(x) for name, x in forecast.items()}
        data["column"] = forecast.column
        data["modes" if isinstance(result, Fits) and result.by_mode else "groups"] = each
        data |= {"parts": rows, "total": forecast.total, "periods": period_totals}
        data["notes"] = forecast.notes
        forecasts = list(forecast.values())
        total = forecast.total
    if not any(x.new_system for x in forecasts):
        outputs.warn_of_unused("until --set gives the new system every covariate", {"--site": site})
    failures = with_limits(total["expected"], total["lower"], total["upper"])
    brief = f"the fleet's failures are {failures} and its spares {number(total['spares'])}"
    return Answer(data, repr(forecast), brief)


def _tables(forecast: "Forecast") -> JsonObject:
    from jaxpeb.results.forecast import period_rows, site_rows, system_rows

    return {
        "method": forecast.method,
        "fleet": forecast.fleet,
        "new_system": forecast.new_system,
        "systems": system_rows(forecast),
        "sites": site_rows(forecast),
        "periods": period_rows(forecast),
    }


def _future_values(result: "Fit | Fits", future: dict[str, str]) -> dict[str, str | float]:
    """The values of --set, as numbers where their columns are."""
    from jaxpeb.data.covariates import spelling

    coding = inputs.specification(result).coding
    given: dict[str, str | float] = {}
    for typed, value in future.items():
        name = spelling(result.fleet, typed)
        numeric = name in coding.columns and name not in coding.levels
        given[name] = parsing.to_number(f"--set {name}", value) if numeric else value
    return given


def _periods(text: str | None) -> int | Seasons | None:
    from jaxpeb.data.seasons import check_seasons

    if text is None:
        return None
    return int(text) if text.lstrip("+-").isdecimal() else check_seasons("--periods", text)
