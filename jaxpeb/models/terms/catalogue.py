"""The process of any baseline, with knots or without."""

from jaxpeb.models.parts.baselines import Baseline
from jaxpeb.models.parts.piecewise import Piecewise
from jaxpeb.models.terms.piecewise import PiecewiseProcess
from jaxpeb.models.terms.processes import Process, process_of


def process_for(baseline: Baseline) -> Process:
    """The process of `baseline`, with any code of the user's frozen."""
    return PiecewiseProcess(baseline) if type(baseline) is Piecewise else process_of(baseline)
