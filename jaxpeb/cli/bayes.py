"""jaxpeb bayes"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpeb.cli import options
from jaxpeb.cli.console import say, show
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
    fleet, choices = options.load(source, reading), options.Choices(fix=fix, reference=reference)
    posterior = sample_posterior(
        fleet,
        options.with_knots(options.model_for(fleet, model), knots),
        options.assignments("--prior", priors),
        covariates=options.names(covariates),
        chains=chains,
        draws=draws,
        warmup=warmup,
        seed=seed,
        fixed=choices.fixed,
        reference=choices.levels,
    )
    if plot:
        from jaxpeb.reporting.plots.bayes import overview
        from jaxpeb.reporting.plots.style import save

        save(overview(posterior), plot)
        say(f"Wrote {plot}")

    def data() -> dict[str, Any]:
        params = {row.pop("parameter"): row for row in as_rows(summary_table(posterior, level))}
        rest = ("dbar", "pd", "dic", "waic", "divergences", "probabilities", "priors", "doubts")
        spec = sample_of(posterior).spec
        held = {"fixed": spec.fixed, "reference": spec.coding.reference}
        return {"model": spec.model.name, "params": params, **held} | {
            k: getattr(posterior, k) for k in rest
        }

    show(as_json, data, lambda: summary_text(posterior, level))
