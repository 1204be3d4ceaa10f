"""Lindqvist's slides on Asfaw and Lindqvist (2015)."""

from jaxpeb.reading import datasets
from jaxpeb.reporting.papers.section import Entry, Section, beside
from jaxpeb.reporting.papers.study_table import study_sections
from jaxpeb.results.fit import Fit, fit
from jaxpeb.studies.running import run_study


def _entries(result: Fit, printed: str, prefix: str = "") -> list[Entry]:
    ours = result.params | {"loglik": result.loglik}
    return [
        (prefix + name, text, x)
        for (name, x), text in zip(ours.items(), printed.split(), strict=True)
    ]


def sections() -> list[Section]:
    """The two data examples and the simulation study."""
    valves = fit(datasets.load("closing-valves"), "power-law+gamma")
    without = float(valves.frequencies().loc[0, "expected"])
    planes = datasets.load("aircon-overhauls")
    mixed = fit(planes, "power-law+gamma")
    test = mixed.test_heterogeneity(replicates=0)
    whole = fit(datasets.load("aircon"), "power-law+gamma")
    return [
        beside(
            "Closing valves, power law with gamma frailty",
            [
                *_entries(valves, "4.59e-4 0.822 8.34 -340.79"),
                ("P(no failure)", "0.848", without / len(valves.fleet)),
                ("valves without a failure", "88.2", without),
            ],
            "The last printed digit of beta is one too high.",
        ),
        beside(
            "Proschan's air conditioners, as 17 systems",
            [
                *_entries(mixed, "3.42e-3 1.163 0.114 -1172.23"),
                *_entries(fit(planes, "power-law"), "3.57e-3 1.152 -1176.23", "without frailty: "),
                ("likelihood ratio", "8.0", test.statistic),
                ("p-value", "0.0047", test.asymptotic_p),
                ("delta, as 13 whole planes", None, whole.params["delta"]),
            ],
            "The print is reached only if four planes restart at age 0 part-way. That split is "
            "inferred, and taken to be Proschan's major overhauls. beta differs by one in its "
            "last digit.",
            "The printed p-value uses chi-square on 1. delta = 0 lies on the boundary, which "
            "halves it.",
        ),
        *study_sections(run_study("asfaw-lindqvist")),
    ]
