"""jaxpeb compare"""

from collections.abc import Container, Mapping
from typing import Annotated, Any, TypeVar

import typer

from jaxpeb.cli import options
from jaxpeb.cli.console import say, show
from jaxpeb.errors import InputError, NoEstimateError, check_choice

Value = TypeVar("Value")


@options.reads_data
def command(
    source: options.Source,
    *,
    model: Annotated[
        list[str] | None,
        typer.Option(
            help=(
                "Repeat for each model, or list them as a,b. MODEL:x,y gives one its own "
                "covariates. By default, each baseline with and without gamma frailty."
            )
        ),
    ] = None,
    knots: options.Knots = None,
    covariates: options.CovariateNames = None,
    fix: options.Fix = None,
    reference: options.References = None,
    bayes: Annotated[
        bool, typer.Option("--bayes", help="Rank posteriors, by DIC and WAIC.")
    ] = False,
    priors: options.Priors = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Rank models on one data set, by AIC and BIC or by DIC and WAIC."""
    from jaxpeb.data.covariates import Covariates, spelling
    from jaxpeb.models.registry import resolve
    from jaxpeb.results.comparison import compare
    from jaxpeb.results.fit import fit
    from jaxpeb.results.posterior import sample_posterior
    from jaxpeb.results.tables import as_rows, as_text, from_frame

    fleet, given = options.load(source, reading), options.assignments("--prior", priors)
    if given and not bayes:
        raise InputError("--prior is for posteriors. Add --bayes.")
    baselines = (
        ["constant"] if fleet.layout == "counts" else ["constant", "power-law", "log-linear"]
    )
    frailties = ["", "+gamma"] if len(fleet) > 1 or len(baselines) == 1 else [""]
    usual = [baseline + frailty for baseline in baselines for frailty in frailties]
    choices, candidates = options.Choices(fix=fix, reference=reference), []
    levels = {spelling(fleet, name): level for name, level in choices.levels.items()}
    for text in model or usual:
        listed, own, columns = text.partition(":")
        for name in options.names(listed):
            name = options.with_knots(name, knots if "piecewise" in name else None)
            used = [spelling(fleet, x) for x in options.names(columns if own else covariates)]
            coding = Covariates.choose([fleet], used, _among(levels, used))
            resolve(name).require_density("ranked against other models")
            candidates.append((name, coding, resolve(name, [fleet]).parameters(coding.terms).links))
    for name in [*given, *choices.fixed]:
        check_choice("parameter", name, {key: 0 for *_, links in candidates for key in links})
    for name in levels:
        check_choice("covariate", name, {key: 0 for _, x, _ in candidates for key in x.columns})
    results: list[Any] = []
    for name, coding, links in candidates:
        shared: dict[str, Any] = {
            "covariates": coding.columns,
            "reference": coding.stated,
            "fixed": _among(choices.fixed, links),
        }
        try:
            if bayes:
                results.append(
                    sample_posterior(fleet, name, _among(given, links), seed=seed, **shared)
                )
            else:
                results.append(fit(fleet, name, **shared))
        except NoEstimateError as error:
            say(f"Warning: {name} is left out. {error}")
    if len(results) < 2 <= len(candidates):
        raise NoEstimateError(
            "Fewer than two of the models have an estimate, so there is nothing to rank."
        )
    table = from_frame(compare(results))
    rounded = {
        k: [f"{x:.2f}" if isinstance(x, float) else x for x in column]
        for k, column in table.items()
    }
    show(
        as_json,
        lambda: {"models": as_rows(table)},
        lambda: f"{as_text(rounded)}\nLower scores are better.",
    )


def _among(values: Mapping[str, Value], names: Container[str]) -> dict[str, Value]:
    """Each model takes those of the given values that it has a name for."""
    return {name: value for name, value in values.items() if name in names}
