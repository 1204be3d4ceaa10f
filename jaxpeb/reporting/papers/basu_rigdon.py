"""Basu and Rigdon's examples."""

import numpy as np
from scipy.special import gammaincinv

from jaxpeb.reading import datasets
from jaxpeb.reporting.papers.section import Row, Section, beside
from jaxpeb.results.fit import Fit, fit
from jaxpeb.results.tables import as_text, from_rows

# Estimate, lower and upper limit per 1,000: classical, then gamma, then log-normal.
_TABLE_2 = """
12.17  4.46 23.67  10.97  7.06 15.72  10.92 6.58 15.27
10.45  6.62 15.07  10.53  7.57 13.97  10.49 7.33 13.65
11.97  8.02 16.71  11.41  8.40 15.12  11.33 8.11 14.55
 8.25  4.62 12.91   9.41  6.49 12.85   9.41 6.34 12.49
 7.64  4.18 12.13   9.09  6.23 12.48   9.12 6.13 12.12
16.78 11.32 23.29  13.75 10.15 17.88  13.84 9.78 17.90
13.02  8.58 18.37  11.93  8.71 15.64  11.89 8.40 15.38
15.59  9.99 22.42  12.96  9.36 17.14  12.99 8.89 17.09
 5.00  2.29  8.76   7.76  5.13 10.92   7.96 5.26 10.67
 9.39  3.44 18.26  10.29  6.62 14.76  10.27 6.28 14.25
 3.21  0.39  8.94   8.66  5.32 12.81   8.81 5.31 12.32
 9.25  4.78 15.17  10.04  6.79 13.90  10.01 6.54 13.47
12.20  6.97 18.86  11.30  7.84 15.38  11.24 7.44 15.03
"""
_TABLE_3 = """
1.72 1.17 2.38  1.79 1.25 2.43  1.78 1.20 2.36
1.48 0.97 2.10  1.57 1.06 2.18  1.57 1.03 2.11
1.39 0.91 1.97  1.48 1.00 2.05  1.48 0.97 1.99
2.96 2.22 3.79  2.92 2.22 3.72  2.90 2.15 3.65
5.24 4.16 6.45  5.00 3.99 6.11  5.03 3.94 6.12
"""
_PRIORS = ("classical", "gamma", "lognormal")
_QUANTITIES = ["estimate", "lower", "upper"]
_EARLY = "The printed iterations stopped a little short of the maximum; ours is exact."
_CONVENTIONS = (
    "As in the paper, intervals are plug-in: gamma quantiles, and the log-normal mean plus and "
    "minus 1.96 SD. Classical limits have 2n degrees of freedom, for failure truncation. Small "
    "differences follow from the hyperparameters above and from the paper's quadrature."
)
_MISPRINTS = (
    "Two upper limits are misprinted: plane 2's classical 15.07 should be 15.13, and plane 3's "
    "gamma 15.12 should be 14.88."
)


def sections() -> list[Section]:
    """The hyperparameters, and Tables 2 and 3."""
    return [
        *_example(
            "aircon",
            "18.41 1733.10 -4.57 0.0522",
            "Table 2: failures per 1,000 hours",
            _TABLE_2,
            _MISPRINTS,
        ),
        *_example(
            "bookkeepers",
            "4.074 1597.44 -6.10 0.240",
            "Table 3: errors per 1,000 entries",
            _TABLE_3,
        ),
    ]


def _example(name: str, hyperparameters: str, title: str, table: str, *notes: str) -> list[Section]:
    fleet = datasets.load(name)
    gamma = fit(fleet, "constant+gamma")
    lognormal = fit(fleet, "constant+lognormal")
    derived = gamma.derived | lognormal.derived
    pairs = zip(("alpha", "theta", "mu", "sigma2"), hyperparameters.split(), strict=True)
    entries = [(parameter, text, derived[parameter]) for parameter, text in pairs]
    ours = 1000 * _rates(gamma, lognormal)
    printed = np.array(table.split(), float).reshape(ours.shape)
    rows = _rows(fleet.names, printed, ours)
    text = _text(fleet.names, printed, ours)
    return [
        beside(f"Hyperparameters for {name}", entries, _EARLY),
        Section(f"{title}, with 95% intervals", rows, text, [_CONVENTIONS, *notes]),
    ]


def _rates(gamma: Fit, lognormal: Fit) -> np.ndarray:
    """(systems, priors, quantities), by the paper's conventions."""
    fleet = gamma.fleet
    plug_in = gamma.systems(method="plug-in")
    # A table of totals cannot say that each count was fixed in advance, as the paper assumes.
    plug_in["classical_upper"] = gammaincinv(fleet.failures, 0.975) / fleet.exposure
    by_prior = [
        plug_in[["classical", "classical_lower", "classical_upper"]],
        plug_in[_QUANTITIES],
        lognormal.systems(method="normal")[_QUANTITIES],
    ]
    return np.stack(by_prior, axis=1)


def _rows(names: np.ndarray, printed: np.ndarray, ours: np.ndarray) -> list[Row]:
    return [
        {
            "system": names[j],
            "prior": _PRIORS[i],
            "quantity": _QUANTITIES[k],
            "printed": float(printed[j, i, k]),
            "ours": float(ours[j, i, k]),
        }
        for j, i, k in np.ndindex(ours.shape)
    ]


def _text(names: np.ndarray, printed: np.ndarray, ours: np.ndarray) -> str:
    """Each system's printed line, and ours under it."""

    def cells(rates: np.ndarray) -> dict[str, str]:
        texts = ("{:5.2f} ({:5.2f}, {:5.2f})".format(*triple) for triple in rates)
        return dict(zip(_PRIORS, texts, strict=True))

    lines = []
    for j, system in enumerate(names):
        lines.append({"system": system, "": "printed", **cells(printed[j])})
        lines.append({"system": "", "": "ours", **cells(ours[j])})
    return as_text(from_rows(lines))
