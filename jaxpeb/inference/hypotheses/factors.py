"""Does a factor matter at all? One test of all its levels together."""

import numpy as np

from jaxpeb.estimation.fitted import Fitted
from jaxpeb.inference.hypotheses.deviances import likelihood_ratio
from jaxpeb.inference.hypotheses.outcome import Hypothesis


def factor_test(fitted: Fitted, column: str) -> Hypothesis[float]:
    """The likelihood-ratio test that every free effect of this `column` is 0, for one fleet."""
    names = [term for term in fitted.spec.coding.terms_of(column) if term not in fitted.spec.fixed]
    held = fitted.parameters.mask(*names)
    null = fitted.problem.maximise(np.array([0]), np.where(held, 0, fitted.solution.theta), held)
    deviance, p = likelihood_ratio(fitted.solution.loglik, null.loglik, len(names))
    return Hypothesis("likelihood-ratio", float(deviance[0]), float(p[0]), float(p[0]))
