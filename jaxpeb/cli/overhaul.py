"""jaxpeb overhaul"""

from typing import Annotated

import typer

from jaxpeb.cli import inputs, options, outputs, parsing
from jaxpeb.cli.console import JsonObject, show


@options.reads_data
def command(
    source: options.SourceOrFit,
    *,
    repair_cost: Annotated[
        str, typer.Option(help="The cost of one failure, or a column of costs.")
    ],
    overhaul_cost: Annotated[float, typer.Option(help="The cost of going back to age 0.")],
    model: options.ModelName = None,
    knots: options.Knots = None,
    covariates: options.CovariateNames = None,
    fix: options.Fix = None,
    reference: options.References = None,
    sites: options.Sites = None,
    seasons: options.SeasonKind = None,
    level: options.Level = 0.95,
    plot: options.Plot = None,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Find the age of overhaul that costs least per unit of time."""
    from jaxpeb.inference.cumulative import mean_cumulative
    from jaxpeb.results.overhaul import tables_of
    from jaxpeb.results.tables import as_rows, from_frame, number, with_limits
    from jaxpeb.results.units import span

    outputs.check_outputs([plot], [source, reading["register"]])
    choices = inputs.Choices(model, covariates, fix, reference, knots, sites, seasons)
    result = inputs.fitted(source, choices, reading)
    cost = parsing.number_or_column(repair_cost)
    plan = result.overhaul(cost, overhaul_cost, level=level)
    data: JsonObject = {
        "model": result.model.name,
        "level": level,
        "time_unit": plan.time_unit or None,
        "repair_cost": plan.repair_cost,
        "overhaul_cost": plan.overhaul_cost,
        "age": plan.age,
        "cost_rate": plan.cost_rate,
        "reason": plan.reason,
    }
    for name, table in tables_of(plan).items():
        data[name] = as_rows(table)
    of_costs = ""
    if isinstance(cost, str):
        rows = as_rows(from_frame(mean_cumulative(result.fleet, level, cost=cost)))
        data["mean_cumulative_cost"] = rows
        last = rows[-1]
        of_costs = (
            f"\n\nA repair costs {number(plan.repair_cost)} on average. By the age of "
            f"{span(last['time'], plan.time_unit)}, the mean cumulative cost per system is "
            f"{with_limits(last['mcf'], last['lower'], last['upper'])}."
        )
    outputs.draw(plot, "cost_curve", plan)
    show(as_json, lambda: data, lambda: repr(plan) + of_costs)
