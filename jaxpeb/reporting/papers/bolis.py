"""The examples of Bolis (1979). His lambda is our alpha, and his gamma our theta."""

import numpy as np

from jaxpeb.planning.bolis import condition, expected_covariance, w_function
from jaxpeb.planning.prior import GammaPrior
from jaxpeb.reading import datasets
from jaxpeb.reporting.papers.section import Entry, Section, beside
from jaxpeb.results.fit import fit


def sections() -> list[Section]:
    """The three examples of the appendix."""
    fleets = [datasets.load(f"radc-{i}") for i in (1, 2, 3)]
    first, second, third = (fit(fleet, "constant+gamma") for fleet in fleets)
    sides = [condition(fleet) for fleet in fleets]
    cov = expected_covariance(fleets[1], second)
    sd = np.sqrt(np.diag(cov))

    def w_values(example: int, printed: dict[int, str]) -> list[Entry]:
        return [
            (f"W({at})", text, float(w_function(fleets[example], at)))
            for at, text in printed.items()
        ]

    return [
        beside(
            "Example 1: condition (C) fails",
            [
                ("left side", "2.3333", sides[0].left),
                ("right side", "1.44271", sides[0].right),
                ("delta", None, first.params["delta"]),
            ],
            "The maximum is on the boundary, so there is no prior to estimate. With unequal "
            "times, (C) is sufficient and not necessary, so the fit searches for a maximum even "
            "where it fails.",
        ),
        beside(
            "Example 2",
            [
                ("left side", "1.333", sides[1].left),
                ("right side", "1.699", sides[1].right),
                *w_values(1, {1000: "0.267688", 2000: "0.039124"}),
                ("alpha", "3.332", second.prior.alpha),
                ("theta", "3474", second.prior.theta),
                ("SD of alpha", "10.27", sd[0]),
                ("SD of theta", "10903.56", sd[1]),
                ("covariance", "109985.92", cov[0, 1]),
                ("correlation", "0.9821", cov[0, 1] / sd.prod()),
            ],
            "The SDs are from the expected information for controlled times. They differ in the "
            "fourth digit, as the rounding of a hand calculation would make them.",
            "The printed W(1000) is a slip: the paper's own (A1) and (A2) give ours.",
        ),
        beside(
            "Example 3",
            [
                ("left side", None, sides[2].left),
                ("right side", None, sides[2].right),
                *w_values(2, {3000: "0.41345261", 5000: "-0.07330695"}),
                ("alpha", "6.227", third.prior.alpha),
                ("theta", "4222", third.prior.theta),
                ("SD of alpha", "2.918", expected_covariance(fleets[2], third)[0, 0] ** 0.5),
                (
                    "the same, at the printed prior",
                    "2.918",
                    expected_covariance(fleets[2], GammaPrior(6.227, 4222))[0, 0] ** 0.5,
                ),
            ],
            "The printed search was stopped early, on a pocket calculator; ours is the maximum. "
            "Its values of W carry small errors too, so its root is not that of the printed data.",
        ),
    ]
