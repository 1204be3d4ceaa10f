"""jaxpeb check"""

from jaxpeb.cli import inputs, options
from jaxpeb.cli.console import show
from jaxpeb.cli.verdicts import check_rows
from jaxpeb.data.text import printable


@options.reads_data
def command(
    source: options.SourceOrFit,
    *,
    model: options.ModelName = None,
    knots: options.Knots = None,
    covariates: options.CovariateNames = None,
    fix: options.Fix = None,
    reference: options.References = None,
    sites: options.Sites = None,
    seasons: options.SeasonKind = None,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Say which of a model's assumptions fail, and which model to try."""
    choices = inputs.Choices(model, covariates, fix, reference, knots, sites, seasons)
    result = inputs.fitted(source, choices, reading)
    checks = result.check()
    show(
        as_json,
        lambda: {"model": result.model.name, "checks": check_rows(checks)},
        lambda: "\n".join(map(printable, repr(checks).split("\n"))),
    )
