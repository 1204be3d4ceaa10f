"""Performance measures with Monte Carlo errors, after Morris, White and Crowther (2019)."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxpeb.studies.summaries.tally import Moments, keys

_NAN = math.nan
_NOTHING = Moments(*np.zeros(5))


def summary_rows(
    tally: Moments, truths: Mapping[str, float | None], extras: Sequence[str]
) -> list[dict[str, str | float]]:
    """One row for each quantity: first how the fits ended, then each measure with its `_mcse`."""
    rows = zip(keys(list(truths), extras), np.transpose(tally), strict=True)
    moments = {key: Moments(*row) for key, row in rows}
    replicates = int(moments["", "failed"].n)
    ends = {end: round(float(moments["", end].mean) * replicates) for end in ("boundary", "failed")}
    summary = []
    for name in (*truths, "failures", *extras):
        truth, value = float(np.array(truths.get(name), float)), moments[name, "value"]
        kinds = ("variance", "coverage", "width", "rejection", "too_low", "too_high")
        variance, *others = (_average(moments.get((name, what), _NOTHING)) for what in kinds)
        with np.errstate(all="ignore"):
            bias = _average(value) - [truth, truth * 0]
            measures = {
                "mean": _average(value),
                "sd": _root_mean_square(value, float(value.mean), int(value.n) - 1),
                "bias": bias,
                "relative_bias": bias / [truth or _NAN, abs(truth) or _NAN],
                "model_se": np.array(
                    [np.sqrt(variance[0]), variance[1] / (2 * np.sqrt(variance[0]))]
                ),
                "rmse": _root_mean_square(value, truth, int(value.n)),
                **dict(zip(kinds[1:], others, strict=True)),
            }
        undefined = replicates - int(value.n) - ends["failed"] * (name != "failures")
        row: dict[str, str | float] = {
            "quantity": name,
            "replicates": replicates,
            **ends,
            "truth": truth,
        }
        for measure, (estimate, error) in measures.items():
            row |= {measure: float(estimate), f"{measure}_mcse": float(error)}
        summary.append(row | {"undefined": undefined})
    return summary


def _average(x: Moments) -> np.ndarray:
    """The mean and its standard error."""
    se = np.sqrt(x.m2 / (x.n - 1) / x.n) if x.n > 1 else _NAN
    return np.array([x.mean if x.n else _NAN, se])


def _root_mean_square(x: Moments, centre: float, divisor: int) -> np.ndarray:
    """sqrt(sum (x - centre)^2 / divisor), and its standard error for any shape of x."""
    if x.n < 2:
        return np.array([_NAN, _NAN])
    second, _, fourth = x.about(centre)
    root = np.sqrt(second / divisor)
    return np.array([root, np.sqrt(max(fourth - second**2 / x.n, 0)) / divisor / (2 * root or 1)])
