"""jaxpeb predict"""

from typing import Annotated

import typer

from jaxpeb.cli import inputs, options, parsing
from jaxpeb.cli.console import JsonObject, show
from jaxpeb.cli.keywords import Seasons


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
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Forecast failures and spares for each system, a new system and the fleet."""
    from jaxpeb.data.covariates import spelling
    from jaxpeb.results.fit import specification_of
    from jaxpeb.results.forecast import period_rows, site_rows, system_rows

    choices = inputs.Choices(model, covariates, fix, reference, knots, sites, seasons)
    result = inputs.fitted(source, choices, reading)
    coding = specification_of(result).coding
    given: dict[str, str | float] = {}
    for typed, value in parsing.assignments("--set", future).items():
        name = spelling(result.fleet, typed)
        numeric = name in coding.columns and name not in coding.levels
        given[name] = parsing.to_number(f"--set {name}", value) if numeric else value
    forecast = result.predict(
        horizon,
        level=level,
        spares=spares,
        method=system_intervals,
        covariates=given,
        usage=None if usage is None else parsing.number_or_column(usage),
        periods=_periods(periods),
        site=site,
    )

    def data() -> JsonObject:
        return {
            "model": result.model.name,
            "horizon": horizon,
            "level": level,
            "spares_probability": spares,
            "time_unit": result.fleet.time_unit or None,
            "method": forecast.method,
            "fleet": forecast.fleet,
            "new_system": forecast.new_system,
            "systems": system_rows(forecast),
            "sites": site_rows(forecast),
            "periods": period_rows(forecast),
            "current": result.current(level, system_intervals),
        }

    show(as_json, data, lambda: repr(forecast))


def _periods(text: str | None) -> int | Seasons | None:
    from jaxpeb.data.seasons import check_seasons

    if text is None:
        return None
    return int(text) if text.lstrip("+-").isdecimal() else check_seasons("--periods", text)
