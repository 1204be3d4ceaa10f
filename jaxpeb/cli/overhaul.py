"""jaxpeb overhaul"""

from typing import Annotated, Any

import typer

from jaxpeb.cli import options
from jaxpeb.cli.console import show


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

    options.check_outputs([plot], [source, reading["register"]])
    result = options.fitted(
        source, options.Choices(model, covariates, fix, reference, knots), reading
    )
    cost = options.number_or_column(repair_cost)
    plan, words = result.overhaul(cost, overhaul_cost, level=level), ""
    data: dict[str, Any] = {
        "model": result.model.name,
        "level": level,
        "time_unit": plan.time_unit or None,
    }
    data |= {
        k: getattr(plan, k) for k in ("repair_cost", "overhaul_cost", "age", "cost_rate", "reason")
    }
    data |= {name: as_rows(table) for name, table in tables_of(plan).items()}
    if isinstance(cost, str):
        rows = data["mean_cumulative_cost"] = as_rows(
            from_frame(mean_cumulative(result.fleet, level, cost=cost))
        )
        words = (
            f"\n\nA repair costs {number(plan.repair_cost)} on average. By the age of "
            f"{span(rows[-1]['time'], plan.time_unit)}, the mean cumulative cost per system is "
            f"{with_limits(*(rows[-1][k] for k in ('mcf', 'lower', 'upper')))}."
        )
    options.draw(plot, "cost_curve", plan)
    show(as_json, lambda: data, lambda: repr(plan) + words)
