"""Rank models on one data set."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.fleet import Fleet, join_windows
from jaxpeb.errors import InputError, JaxpebWarning
from jaxpeb.models.specification import Specification
from jaxpeb.results.fit import Fit, specification_of
from jaxpeb.results.posterior import NEGATIVE_PD, Posterior, sample_of
from jaxpeb.results.tables import as_frame, from_rows

if TYPE_CHECKING:
    import pandas as pd


def compare(*results: Fit | Posterior | Iterable[Fit | Posterior]) -> pd.DataFrame:
    """Rank fits by AIC and BIC, or posteriors by DIC and WAIC; the best comes first.

    AIC = 2 k - 2 loglik and BIC = k log N - 2 loglik, for k free parameters and N failures. It
    refuses a mix of fits and posteriors, results on different records or units, and conjugate-2.

    Example:
        >>> import jaxpeb as peb
        >>> valves = peb.datasets.load("closing-valves")
        >>> compare([peb.fit(valves, model) for model in ("constant", "constant+gamma")]).index[0]
        'constant+gamma'
    """
    listed = [x for item in results for x in (item if isinstance(item, Iterable) else [item])]
    kinds = {type(result) for result in listed}
    if len(listed) < 2 or not kinds <= {Fit, Posterior}:
        raise InputError("compare needs at least two results of fit, or two of sample_posterior.")
    if len(kinds) > 1:
        raise InputError(
            "A fit and a posterior are not comparable: AIC and DIC are different scores."
        )
    for result in listed:
        _spec(result).model.require_density("ranked against other models")
        if not _same_records(result.fleet, listed[0].fleet):
            raise InputError(
                f"{listed[0].model.name} and {result.model.name} were fitted to different data "
                "(other records, another unit of time, or times against counts), so their "
                "likelihoods are not comparable."
            )
    scores = ("aic", "bic") if kinds == {Fit} else ("dic", "waic")
    frame = as_frame(from_rows(list(map(_row, listed))), "model")
    for score in scores:
        frame[f"{score}_gap"] = frame[score] - frame[score].min()
    skewed = list(frame.index[frame["pd"] < 0]) if "pd" in frame else []
    if skewed:
        warnings.warn(
            f"For {skewed[0]}, {NEGATIVE_PD} The order is by WAIC.", JaxpebWarning, stacklevel=2
        )
    return frame.sort_values(scores[bool(skewed)], kind="stable")


def _spec(result: Fit | Posterior) -> Specification:
    return specification_of(result) if isinstance(result, Fit) else sample_of(result).spec


def _row(result: Fit | Posterior) -> dict[str, object]:
    name = _spec(result).label
    if isinstance(result, Posterior):
        return {
            "model": name,
            "dbar": result.dbar,
            "pd": result.pd,
            "dic": result.dic,
            "waic": result.waic,
        }
    size, deviance = len(result.params) - len(result.fixed), -2 * result.loglik
    bic = deviance + size * math.log(result.fleet.failures.sum())
    return {
        "model": name,
        "parameters": size,
        "loglik": result.loglik,
        "aic": deviance + 2 * size,
        "bic": bic,
    }


def _same_records(one: Fleet, other: Fleet) -> bool:
    """Whether the likelihoods are of the same observations, whatever the names and the order."""

    def observations(fleet: Fleet) -> list[np.ndarray]:
        if fleet.times is not None:
            spans = join_windows(fleet)
            return [np.sort(x) for x in (fleet.times, spans.start, spans.stop, fleet.failures)]
        windows = np.array([fleet.start, fleet.stop, fleet.counts])
        return [windows[:, np.lexsort(windows)]]

    pairs = zip(observations(one), observations(other), strict=False)
    return one is other or all(a.shape == b.shape and np.allclose(a, b, 1e-12, 0) for a, b in pairs)
