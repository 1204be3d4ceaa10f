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
    listed: list[Fit | Posterior] = []
    for item in results:
        if isinstance(item, Iterable):
            listed.extend(item)
        else:
            listed.append(item)
    _check_comparable(listed)

    frame = as_frame(from_rows([_row(result) for result in listed]), "model")
    are_fits = isinstance(listed[0], Fit)
    scores = ("aic", "bic") if are_fits else ("dic", "waic")
    for score in scores:
        frame[f"{score}_gap"] = frame[score] - frame[score].min()
    if are_fits:
        return frame.sort_values("aic", kind="stable")

    skewed = list(frame.index[frame["pd"] < 0])
    if not skewed:
        return frame.sort_values("dic", kind="stable")
    message = f"For {skewed[0]}, {NEGATIVE_PD} The order is by WAIC."
    warnings.warn(message, JaxpebWarning, stacklevel=2)
    return frame.sort_values("waic", kind="stable")


def _check_comparable(results: list[Fit | Posterior]) -> None:
    kinds = {type(result) for result in results}
    if len(results) < 2 or not kinds <= {Fit, Posterior}:
        raise InputError("compare needs at least two results of fit, or two of sample_posterior.")
    if len(kinds) > 1:
        raise InputError(
            "A fit and a posterior are not comparable: AIC and DIC are different scores."
        )
    first = results[0]
    for result in results:
        _spec(result).model.require_density("ranked against other models")
        if not _same_records(result.fleet, first.fleet):
            raise InputError(
                f"{first.model.name} and {result.model.name} were fitted to different data "
                "(other records, another unit of time, or times against counts), so their "
                "likelihoods are not comparable."
            )


def _spec(result: Fit | Posterior) -> Specification:
    return specification_of(result) if isinstance(result, Fit) else sample_of(result).spec


def _row(result: Fit | Posterior) -> dict[str, str | float]:
    name = _spec(result).label
    if isinstance(result, Posterior):
        return {
            "model": name,
            "dbar": result.dbar,
            "pd": result.pd,
            "dic": result.dic,
            "waic": result.waic,
        }
    size = len(result.params) - len(result.fixed)
    deviance = -2 * result.loglik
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
    if one is other:
        return True
    for ours, theirs in zip(_observations(one), _observations(other), strict=False):
        # The tolerance is for the rounding of times that were read or summed in another way.
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-12, atol=0):
            return False
    return True


def _observations(fleet: Fleet) -> list[np.ndarray]:
    """What its likelihood depends on, sorted."""
    if fleet.times is not None:
        spans = join_windows(fleet)
        return [np.sort(x) for x in (fleet.times, spans.start, spans.stop, fleet.failures)]
    windows = np.array([fleet.start, fleet.stop, fleet.counts])
    return [windows[:, np.lexsort(windows)]]
