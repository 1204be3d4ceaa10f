"""Which fault is the cause, where several checks fail.

One fault often fails several. So the model that each names is fitted to the same records, and the
data choose by AIC. The checks of when failures come compete among themselves, and so do those of
how systems differ, since a fleet can have a fault of each kind.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpeb.errors import JaxpebError
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.inference.hypotheses.verdicts import Rival, Verdict

TIMING = ("repair", "shape", "common-shape", "calendar", "bursts")
SPREAD = ("outlier", "groups")

# In AIC. A model that leads by this has about seven times the weight of the next: exp(4 / 2).
_LEAST_LEAD = 4.0


class Diagnosis(NamedTuple):
    """What became of the checks that failed, by their names.

    Attributes:
        causes: At most one of each kind, with that of the timing first.
        explained: For each that another fault explains better, that one.
        undecided: Those between which the data cannot choose.
    """

    causes: tuple[str, ...] = ()
    explained: Mapping[str, str] = {}
    undecided: tuple[str, ...] = ()


def diagnose(fitted: Fitted, verdicts: Mapping[str, Verdict]) -> Diagnosis:
    """From the verdicts on the fit of one fleet."""
    causes = []
    explained: dict[str, str] = {}
    undecided: list[str] = []
    for kind in (TIMING, SPREAD):
        failed = [name for name in kind if name in verdicts and verdicts[name].failed]
        leaders = _leaders(fitted, {name: verdicts[name] for name in failed})
        if len(leaders) == 1:
            causes += leaders
        else:
            undecided += leaders
        explained |= {name: leaders[0] for name in failed if name not in leaders}
    return Diagnosis(tuple(causes), explained, tuple(undecided))


def _leaders(fitted: Fitted, failed: Mapping[str, Verdict]) -> list[str]:
    """The best of these faults, and any others that it does not clearly beat."""
    if len(failed) < 2:
        return list(failed)
    gains = {name: _gain(fitted, verdict) for name, verdict in failed.items()}
    ranked = sorted(gains, key=lambda name: -gains[name])
    return [name for name in ranked if gains[name] > gains[ranked[0]] - _LEAST_LEAD]


def _gain(fitted: Fitted, verdict: Verdict) -> float:
    """By how much this fault's model lowers the AIC.

    Where it has none, or that has no estimate, its test stands in: a deviance on two degrees of
    freedom is -2 log p.
    """
    try:
        if verdict.rival:
            return _aic(fitted) - _aic_of(verdict.rival)
    except JaxpebError:
        pass
    return -2 * np.log(max(verdict.p_value, 1e-300)) - 2 * 2


def _aic_of(rival: Rival) -> float:
    return _aic(fit_one(rival.records, rival.spec, thorough=False)) + 2 * rival.searched


def _aic(fitted: Fitted) -> float:
    return 2 * (len(fitted.parameters.free) - fitted.solution.loglik[0])
