"""The process of any baseline, with knots or without."""

from jaxpeb.models.parts.baselines import Baseline
from jaxpeb.models.parts.piecewise import Piecewise
from jaxpeb.models.parts.spline import Spline
from jaxpeb.models.terms.piecewise import PiecewiseProcess
from jaxpeb.models.terms.processes import Process, process_of
from jaxpeb.models.terms.spline import SplineProcess

_WITH_KNOTS: dict[type, type[Process]] = {Piecewise: PiecewiseProcess, Spline: SplineProcess}


def process_for(baseline: Baseline) -> Process:
    """The process of `baseline`, with any code of the user's frozen."""
    return _WITH_KNOTS.get(type(baseline), process_of)(baseline)
