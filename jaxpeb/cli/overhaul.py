"""jaxpeb overhaul"""

from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from jaxpeb.cli import inputs, options, outputs
from jaxpeb.cli.console import JsonObject, show
from jaxpeb.cli.verdicts import Answer, Verdicts, show_checked

if TYPE_CHECKING:
    from jaxpeb.results.fit import Fit
    from jaxpeb.results.groups import Fits
    from jaxpeb.results.overhaul import Overhaul


class Question(NamedTuple):
    """What the options ask of a fit."""

    repair_cost: float | str | dict[str, float]
    overhaul_cost: float
    level: float
    overhauled: bool | None


@options.reads_data
def command(
    source: options.SourceOrFit,
    *,
    repair_cost: Annotated[
        str,
        typer.Option(
            help="The cost of one failure, a column of costs, or for modes or groups a=1,b=2."
        ),
    ],
    overhaul_cost: Annotated[float, typer.Option(help="The cost of going back to age 0.")],
    model: options.ModelName = None,
    knots: options.Knots = None,
    covariates: options.CovariateNames = None,
    fix: options.Fix = None,
    reference: options.References = None,
    sites: options.Sites = None,
    seasons: options.SeasonKind = None,
    by: inputs.By = None,
    by_mode: inputs.ByMode = None,
    overhauled: Annotated[
        bool | None,
        typer.Option(
            "--overhauled/--not-overhauled",
            help="Whether the log's preventive actions were overhauls. By default the data decide.",
        ),
    ] = None,
    level: options.Level = 0.95,
    plot: options.Plot = None,
    verdicts: Verdicts = True,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Find the age of overhaul that costs least per unit of time."""
    outputs.check_outputs([plot], [source, reading["register"]])
    question = Question(inputs.repair_cost(repair_cost), overhaul_cost, level, overhauled)
    choices = inputs.Choices(model, covariates, fix, reference, knots, sites, seasons)
    result = inputs.fit_or_parts(source, choices, reading, by, by_mode)
    asked, plan = answer(result, question)
    outputs.draw(plot, "cost_curve", plan)
    if not verdicts:
        show(as_json, lambda: asked.data, lambda: asked.text)
        return

    def same(better: "Fit | Fits") -> Answer:
        other, _ = answer(better, question._replace(overhauled=plan.overhauled or overhauled))
        return other

    show_checked(result, asked, same, as_json, overhauled=plan.overhauled)


def answer(result: "Fit | Fits", question: Question) -> tuple[Answer, "Overhaul"]:
    """The plan. Its cautions stand in its data and its text, so they are no warnings here."""
    from jaxpeb.inference.cumulative import cumulative_columns
    from jaxpeb.results.fit import fitted_of
    from jaxpeb.results.groups import Fits, engine_parts
    from jaxpeb.results.overhaul import tables_of
    from jaxpeb.results.overhaul_plans import overhaul_of
    from jaxpeb.results.parts import Parts
    from jaxpeb.results.tables import as_rows, number, with_limits
    from jaxpeb.results.units import span

    parts = engine_parts(result) if isinstance(result, Fits) else Parts.whole(fitted_of(result))
    plan = overhaul_of(parts, *question)
    data: JsonObject = {
        "model": inputs.model_name(result),
        "level": plan.level,
        "time_unit": plan.time_unit or None,
        "repair_cost": plan.repair_cost,
        "overhaul_cost": plan.overhaul_cost,
        "age": plan.age,
        "cost_rate": plan.cost_rate,
        "reason": plan.reason,
        "overhauled": plan.overhauled,
        "notes": plan.notes,
        "cautions": plan.cautions,
    }
    if parts.column:
        data["column"] = parts.column
    for name, table in tables_of(plan).items():
        data[name] = as_rows(table)
    text = repr(plan)
    if isinstance(question.repair_cost, str):
        rows = as_rows(cumulative_columns(result.fleet, plan.level, question.repair_cost))
        data["mean_cumulative_cost"] = rows
        last = rows[-1]
        text += (
            f"\n\nA repair costs {number(plan.repair_cost)} on average. By the age of "
            f"{span(last['time'], plan.time_unit)}, the mean cumulative cost per system is "
            f"{with_limits(last['mcf'], last['lower'], last['upper'])}."
        )
    brief = "no overhaul pays"
    if plan.reason is None:
        age = with_limits(plan.age["estimate"], plan.age["lower"], plan.age["upper"])
        brief = f"the best age is {age} {plan.time_unit}".rstrip()
    return Answer(data, text, brief), plan
