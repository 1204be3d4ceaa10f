"""jaxpeb compare"""

from collections.abc import Container, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeVar

import typer

from jaxpeb.cli import inputs, options, outputs, parsing
from jaxpeb.cli.console import say, show
from jaxpeb.errors import InputError, NoEstimateError, check_choice

if TYPE_CHECKING:
    from jaxpeb.data.covariates import Covariates
    from jaxpeb.data.fleet import Fleet
    from jaxpeb.results.fit import Fit
    from jaxpeb.results.posterior import Posterior
    from jaxpeb.results.tables import Table

Value = TypeVar("Value")


class _Candidate(NamedTuple):
    """A model to rank, with its covariates and the names of its parameters."""

    name: str
    coding: "Covariates"
    parameters: tuple[str, ...]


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
    sites: options.Sites = None,
    seasons: options.SeasonKind = None,
    bayes: Annotated[
        bool, typer.Option("--bayes", help="Rank posteriors, by DIC and WAIC.")
    ] = False,
    priors: options.Priors = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Rank models on one data set, by AIC and BIC or by DIC and WAIC."""
    from jaxpeb.data.covariates import spelling
    from jaxpeb.results.comparison import compare
    from jaxpeb.results.tables import as_rows, from_frame

    fleet = inputs.load(source, reading)
    stated = parsing.assignments("--prior", priors)
    if stated and not bayes:
        raise InputError("--prior is for posteriors. Add --bayes.")
    choices = inputs.Choices(None, covariates, fix, reference, knots, sites, seasons)
    levels = {spelling(fleet, name): level for name, level in choices.levels.items()}
    candidates = _candidates(fleet, model or _usual_models(fleet), choices, levels)
    _check_names(candidates, [*stated, *choices.fixed], list(levels))
    if not bayes:
        outputs.warn_of_unused("without --bayes", {"--seed": seed})
    if not any("piecewise" in x.name or "spline" in x.name for x in candidates):
        outputs.warn_of_unused("without a piecewise or spline --model", {"--knots": knots})
    if model and all(":" in text for text in model):
        outputs.warn_of_unused("where each model has its own", {"--covariates": covariates})

    results = []
    for candidate in candidates:
        try:
            results.append(
                _estimate(fleet, candidate, choices.fixed, stated if bayes else None, seed)
            )
        except NoEstimateError as error:
            say(f"Warning: {candidate.name} is left out. {error}")
    if len(results) < 2 <= len(candidates):
        raise NoEstimateError(
            "Fewer than two of the models have an estimate, so there is nothing to rank."
        )
    table = from_frame(compare(results))
    show(as_json, lambda: {"models": as_rows(table)}, lambda: _text(table))


def _usual_models(fleet: "Fleet") -> list[str]:
    if fleet.layout == "counts":
        return ["constant", "constant+gamma"]
    models = []
    for baseline in ("constant", "power-law", "log-linear"):
        models.append(baseline)
        if len(fleet) > 1:
            models.append(f"{baseline}+gamma")
    return models


def _candidates(
    fleet: "Fleet",
    models: Sequence[str],
    choices: inputs.Choices,
    levels: Mapping[str, str],
) -> list[_Candidate]:
    """Each of `models` is "a,b", or "a,b:x,y" for models with their own covariates."""
    from jaxpeb.data.covariates import Covariates, spelling
    from jaxpeb.data.seasons import SEASON
    from jaxpeb.models.registry import resolve
    from jaxpeb.models.specification import Specification

    candidates = []
    for text in models:
        listed, colon, own = text.partition(":")
        named = parsing.names(own if colon else choices.covariates)
        columns = [spelling(fleet, x) for x in named]
        reference = _among(levels, [*columns, SEASON])
        coding = Covariates.choose([fleet], columns, reference, choices.sites, choices.seasons)
        for name in parsing.names(listed):
            if "piecewise" in name or "spline" in name:
                name = inputs.with_knots(name, choices.knots)
            resolve(name).require_density("ranked against other models")
            parameters = Specification(resolve(name, [fleet]), coding).parameters
            candidates.append(_Candidate(name, coding, tuple(parameters.links)))
    return candidates


def _check_names(
    candidates: Sequence[_Candidate], parameters: Sequence[str], covariates: Sequence[str]
) -> None:
    """Refuse a name that none of the candidates has."""
    known_parameters: list[str] = []
    known_covariates: list[str] = []
    for candidate in candidates:
        known_parameters += candidate.parameters
        known_covariates += candidate.coding.columns
    for name in parameters:
        check_choice("parameter", name, dict.fromkeys(known_parameters))
    for name in covariates:
        check_choice("covariate", name, dict.fromkeys(known_covariates))


def _estimate(
    fleet: "Fleet",
    candidate: _Candidate,
    fixed: Mapping[str, float],
    priors: Mapping[str, str] | None,
    seed: int,
) -> "Fit | Posterior":
    """The candidate's posterior under `priors`, or for None its fit.

    Of `fixed` and `priors` it takes those that name its own parameters.
    """
    from jaxpeb.models.registry import resolve
    from jaxpeb.models.specification import Specification
    from jaxpeb.results.fit import fit_specification
    from jaxpeb.results.posterior import sample_posterior

    name, coding, parameters = candidate
    fixed = _among(fixed, parameters)
    if priors is None:
        return fit_specification(fleet, Specification(resolve(name, [fleet]), coding, fixed))
    return sample_posterior(
        fleet,
        name,
        _among(priors, parameters),
        covariates=coding.given_columns,
        sites=coding.sites,
        seasons=coding.seasons,
        reference=coding.stated,
        fixed=fixed,
        seed=seed,
    )


def _text(table: "Table") -> str:
    from jaxpeb.results.tables import as_text

    rounded = {}
    for name, column in table.items():
        rounded[name] = [f"{x:.2f}" if isinstance(x, float) else x for x in column]
    return f"{as_text(rounded)}\nLower scores are better."


def _among(values: Mapping[str, Value], names: Container[str]) -> dict[str, Value]:
    """Each model takes those of the given values that it has a name for."""
    return {name: value for name, value in values.items() if name in names}
