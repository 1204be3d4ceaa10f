"""Arasan and Loh's (2013) comparison of four models, on simulated data."""

from jaxpeb.reading import datasets
from jaxpeb.reporting.papers.section import Row, Section
from jaxpeb.results.posterior import sample_posterior
from jaxpeb.results.tables import as_text, from_rows

_RATE = "gamma(25, 500)"
_SHAPE = "uniform(0, 5)"
_VAGUE = "normal(0, 31.62)"
# Each model with its priors, its printed posterior means, and its printed pD and DIC.
_MODELS = {
    "extended power law": (
        "power-law",
        {"lambda": _RATE, "beta": _SHAPE, "actions": _VAGUE},
        (0.0500, 0.7910, 0.1309),
        (2.006, 500128),
    ),
    "log-linear": (
        "log-linear",
        {"intercept": _VAGUE, "slope": _VAGUE},
        (-4.6390, 0.0028),
        (1.961, 500129),
    ),
    "power law": (
        "power-law",
        {"lambda": _RATE, "beta": _SHAPE},
        (0.0436, 1.0350),
        (0.884, 500151),
    ),
    "constant": ("constant", {"lambda": _RATE}, (0.0510,), (0.706, 500152)),
}


def sections() -> list[Section]:
    """The posterior summaries, and the ranking by DIC."""
    bearings = datasets.load("bearings-simulated")
    summaries: list[Row] = []
    scored: list[tuple[float, Row]] = []
    for name, (model, priors, means, (pd, dic)) in _MODELS.items():
        covariates = ["actions"] if "actions" in priors else []
        posterior = sample_posterior(bearings, model, priors, covariates=covariates)
        table = posterior.summary()[["mean", "sd", "lower", "upper"]]
        for (parameter, ours), mean in zip(table.iterrows(), means, strict=True):
            summaries.append({"model": name, "parameter": parameter, "printed_mean": mean, **ours})
        measures = {key: round(getattr(posterior, key), 2) for key in ("dbar", "pd", "dic", "waic")}
        row: Row = {"model": name, "printed_pd": pd, "printed_dic": dic, **measures}
        scored.append((measures["dic"], row))
    scores = [row for _, row in sorted(scored, key=lambda pair: pair[0])]
    return [
        Section(
            "Tables 1 to 4, on SIMULATED data",
            summaries,
            as_text(from_rows(summaries)),
            [
                "The data are simulated, because the paper does not print its own. They were "
                "drawn from its posterior means for the extended power law, so our values cannot "
                "equal the print.",
                "The paper's N(1e-3, 1e-3) gives a precision, so the SD is 31.62. Its prior on "
                "beta is called uniform but printed as Gamma(0, 1); we use uniform(0, 5).",
            ],
        ),
        Section(
            "Table 5, on SIMULATED data",
            scores,
            as_text(from_rows(scores)),
            [
                "The printed DICs seem to hold a constant of 500,000 from a sampler trick; ours "
                "are the true deviances. As in the print, two models are within 1 of each other "
                "and two are far behind. A trend is judged against beta = 1, not the paper's 0."
            ],
        ),
    ]
