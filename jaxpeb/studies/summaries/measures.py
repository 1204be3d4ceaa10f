"""Performance measures with Monte Carlo errors, after Morris, White and Crowther (2019).

A quantity has the true value theta. In each of n replicates it has an estimate x, a standard error
se, and an interval. Below, a mean and a standard deviation SD, with the divisor n - 1, are over the
replicates in which their argument is defined.

    Measure         Value                                     Monte Carlo standard error
    mean            mean(x)                                   SD(x) / sqrt(n)
    bias            mean(x) - theta                           the same
    relative_bias   bias / theta                              the same, over |theta|
    sd              SD(x), the empirical standard error       see `_root_mean_square`
    rmse            sqrt(mean((x - theta)^2))                 see `_root_mean_square`
    model_se        sqrt(mean(se^2))                          SD(se^2) / sqrt(n) / (2 model_se)
    width           mean(upper - lower)                       SD(upper - lower) / sqrt(n)
    coverage        the share p with lower <= theta <= upper  sqrt(p (1 - p) / (n - 1))
    too_low         the share with upper < theta              likewise
    too_high        the share with theta < lower              likewise
    rejection       the share that exclude the null value     likewise

Two errors differ from the paper's. It has n for n - 1 in that of a share. For `sd` it has
sd / sqrt(2 (n - 1)), which holds for normal estimates, and those of delta are far from normal.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpeb.studies.definition import Definition, FitDefinition, extra_names_of
from jaxpeb.studies.estimating.estimators import TrueValues
from jaxpeb.studies.summaries.moments import Moments, variables
from jaxpeb.studies.summaries.pairs import COMPARED, Pair, pairs_of

#: One row of a summary, by column. As in the DataFrame that it becomes, the columns depend on the
#: study, and only a column's name tells whether it holds a text, a count or a measure.
SummaryRow = dict[str, Any]

#: The moments of each of an estimator's `variables`.
_ByVariable = Mapping[tuple[str, str], Moments]
_NO_REPLICATES = Moments(*np.zeros(5))


class Measure(NamedTuple):
    """A performance measure, with its Monte Carlo standard error."""

    value: float
    mcse: float


_UNDEFINED = Measure(math.nan, math.nan)


def summary_rows(
    definition: Definition, totals: Mapping[int, Sequence[Moments]]
) -> list[SummaryRow]:
    """One row for each scenario, estimator and quantity.

    Args:
        totals: By scenario, the `moments_of_block` of all the replicates that there are.
    """
    no_labels = dict.fromkeys(_label_names(definition))  # for those that only other scenarios have
    rows = []
    for index in sorted(totals):
        scenario = definition["scenarios"][index]
        for fit, moments in zip(scenario["fits"], totals[index], strict=False):  # Pairs follow.
            labels = {"scenario": index, "model": fit["model"], **no_labels, **scenario["labels"]}
            for row in _estimator_rows(moments, fit["truth"], extra_names_of(definition, fit)):
                rows.append(labels | row)
    return rows


def contrast_rows(
    definition: Definition, totals: Mapping[int, Sequence[Moments]], first: str, second: str
) -> list[SummaryRow]:
    """One row for each scenario and each quantity that two estimators share: first less second."""
    no_labels = dict.fromkeys(_label_names(definition))
    rows = []
    for index in sorted(totals):
        scenario = definition["scenarios"][index]
        fits = scenario["fits"]
        for number, pair in enumerate(pairs_of(fits)):
            names = [fits[entry.estimator]["model"] for entry in pair]
            if names in ([first, second], [second, first]):
                own = np.transpose(totals[index][-1]).reshape(-1, len(COMPARED), 5)[number]
                row = _contrast_row(fits, pair, own, sign=1 if names[0] == first else -1)
                rows.append({"scenario": index, **no_labels, **scenario["labels"], **row})
    return rows


def _contrast_row(
    fits: Sequence[FitDefinition], pair: Pair, fields: np.ndarray, sign: int
) -> SummaryRow:
    """From the (`COMPARED`, 5) `fields` of the moments of the pair's differences."""
    (name, one), (_, other) = (list(fits[x.estimator]["truth"].items())[x.quantity] for x in pair)
    moments = {what: Moments(*each) for what, each in zip(COMPARED, fields, strict=True)}
    mean = _mean(moments["mean"])
    measures = {
        "mean": mean,
        "bias": _UNDEFINED if one is None or other is None else _bias(mean, one - other),
        "mse": _mean(moments["mse"]),
        "coverage": _mean(moments["coverage"]),
    }
    row: SummaryRow = {"quantity": name, "pairs": int(moments["mean"].n)}
    row["interval_pairs"] = int(moments["coverage"].n)
    for column, measure in measures.items():
        row[column] = sign * measure.value
        row[f"{column}_mcse"] = measure.mcse
    return row


def varying_labels(definition: Definition) -> list[str]:
    """The labels that differ between scenarios: the factors of the grid."""
    varying = []
    for name in _label_names(definition):
        levels = {str(scenario["labels"].get(name)) for scenario in definition["scenarios"]}
        if len(levels) > 1:
            varying.append(name)
    return varying


def _label_names(definition: Definition) -> list[str]:
    names: list[str] = []
    for scenario in definition["scenarios"]:
        names += [name for name in scenario["labels"] if name not in names]
    return names


def _estimator_rows(total: Moments, truths: TrueValues, extras: Sequence[str]) -> list[SummaryRow]:
    """One row for each quantity: first how the fits ended, then each measure with its `_mcse`."""
    listed = zip(variables(list(truths), extras), np.transpose(total), strict=True)
    moments = {variable: Moments(*fields) for variable, fields in listed}
    replicates = int(moments["", "failed"].n)
    boundary = round(float(moments["", "boundary"].mean) * replicates)
    failed = round(float(moments["", "failed"].mean) * replicates)

    rows = []
    for name in (*truths, "failures", *extras):
        known = truths.get(name)
        truth = math.nan if known is None else float(known)
        row: SummaryRow = {
            "quantity": name,
            "replicates": replicates,
            "boundary": boundary,
            "failed": failed,
            "truth": truth,
        }
        with np.errstate(all="ignore"):
            measures = _measures(moments, name, truth)
        for column, measure in measures.items():
            row[column] = float(measure.value)
            row[f"{column}_mcse"] = float(measure.mcse)
        no_interval = _without_interval(moments.get((name, "interval"), _NO_REPLICATES))
        row["undefined"] = replicates - int(moments[name, "value"].n) + no_interval
        if name != "failures":  # A failed fit has a count of failures, and no other value.
            row["undefined"] -= failed
        row["no_interval"] = no_interval
        rows.append(row)
    return rows


def _without_interval(has_one: Moments) -> int:
    """The estimates that lack an interval; 0 where all do, as then no coverage is reported."""
    if not has_one.mean:
        return 0
    return round(float(has_one.n * (1 - has_one.mean)))


def _measures(moments: _ByVariable, name: str, truth: float) -> dict[str, Measure]:
    """The measures of one quantity, in the order of their columns. `truth` may be NaN."""

    def mean_of(what: str) -> Measure:
        return _mean(moments.get((name, what), _NO_REPLICATES))

    estimates = moments[name, "value"]
    n = int(estimates.n)
    mean = _mean(estimates)
    bias = _bias(mean, truth)
    return {
        "mean": mean,
        "sd": _root_mean_square(estimates, centre=float(estimates.mean), divisor=n - 1),
        "bias": bias,
        "relative_bias": _relative(bias, truth),
        "model_se": _square_root(mean_of("variance")),
        "rmse": _root_mean_square(estimates, centre=truth, divisor=n),
        "coverage": mean_of("coverage"),
        "width": mean_of("width"),
        "rejection": mean_of("rejection"),
        "too_low": mean_of("too_low"),
        "too_high": mean_of("too_high"),
    }


def _mean(x: Moments) -> Measure:
    """mean(x), with the error SD(x) / sqrt(n)."""
    if x.n == 0:
        return _UNDEFINED
    if x.n == 1:
        return Measure(float(x.mean), math.nan)
    variance = x.m2 / (x.n - 1)
    return Measure(float(x.mean), float(np.sqrt(variance / x.n)))


def _bias(mean: Measure, truth: float) -> Measure:
    if math.isnan(truth):
        return _UNDEFINED
    return Measure(mean.value - truth, mean.mcse)


def _relative(bias: Measure, truth: float) -> Measure:
    if truth == 0:
        return _UNDEFINED
    return Measure(bias.value / truth, bias.mcse / abs(truth))


def _square_root(square: Measure) -> Measure:
    """By the delta method, the error of sqrt(v) is that of v over 2 sqrt(v)."""
    root = np.sqrt(square.value)
    return Measure(root, square.mcse / (2 * root))


def _root_mean_square(x: Moments, centre: float, divisor: int) -> Measure:
    """sqrt(S2 / divisor), where Sk = sum (x - centre)^k, with an error for any shape of x.

    S2 is a sum of n squares, so its variance is about n times theirs: S4 - S2^2 / n. The delta
    method carries that to the root.
    """
    if x.n < 2:
        return _UNDEFINED
    second, _, fourth = x.about(centre)
    root = np.sqrt(second / divisor)
    error_of_square = np.sqrt(max(fourth - second**2 / x.n, 0)) / divisor
    if root == 0:  # Every x is at the centre.
        return Measure(root, error_of_square)
    return Measure(root, error_of_square / (2 * root))
