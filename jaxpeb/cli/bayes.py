"""jaxpeb bayes"""

from pathlib import Path
from typing import Annotated

import typer

from jaxpeb.cli import inputs, options, parsing
from jaxpeb.cli.console import JsonObject, say, show
from jaxpeb.errors import check_probability


@options.reads_data
def command(
    source: options.Source,
    *,
    model: options.ModelName = None,
    knots: options.Knots = None,
    covariates: options.CovariateNames = None,
    fix: options.Fix = None,
    reference: options.References = None,
    sites: options.Sites = None,
    seasons: options.SeasonKind = None,
    priors: options.Priors = None,
    level: options.Level = 0.95,
    chains: Annotated[int, typer.Option(help="The number of chains.")] = 4,
    draws: Annotated[int, typer.Option(help="Draws in each chain.")] = 2500,
    warmup: Annotated[int, typer.Option(help="Warm-up steps in each chain.")] = 500,
    seed: options.Seed = 0,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw the fit, densities and traces.")
    ] = None,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Sample a model's posterior with NUTS."""
    from jaxpeb.results.posterior import sample_of, sample_posterior, summary_table, summary_text
    from jaxpeb.results.tables import as_rows

    check_probability("--level", level)
    fleet = inputs.load(source, reading)
    choices = inputs.Choices(fix=fix, reference=reference)
    posterior = sample_posterior(
        fleet,
        inputs.with_knots(inputs.model_for(fleet, model), knots),
        parsing.assignments("--prior", priors),
        covariates=parsing.names(covariates),
        chains=chains,
        draws=draws,
        warmup=warmup,
        seed=seed,
        fixed=choices.fixed,
        reference=choices.levels,
        sites=sites,
        seasons=seasons,
    )
    if plot:
        from jaxpeb.reporting.plots.bayes import overview
        from jaxpeb.reporting.plots.style import save

        save(overview(posterior), plot)
        say(f"Wrote {plot}")

    def data() -> JsonObject:
        spec = sample_of(posterior).spec
        rows = as_rows(summary_table(posterior, level))
        return {
            "model": spec.model.name,
            "params": {row.pop("parameter"): row for row in rows},
            "fixed": spec.fixed,
            "reference": spec.coding.reference,
            "dbar": posterior.dbar,
            "pd": posterior.pd,
            "dic": posterior.dic,
            "waic": posterior.waic,
            "divergences": posterior.divergences,
            "probabilities": posterior.probabilities,
            "priors": posterior.priors,
            "doubts": posterior.doubts,
        }

    show(as_json, data, lambda: summary_text(posterior, level))
