"""Other paths to some names of the likelihood-ratio tests."""

from jaxpeb.inference.hypotheses.deviances import boundary_p  # noqa: F401 (moved)
from jaxpeb.inference.hypotheses.fits import refit  # noqa: F401 (moved)
from jaxpeb.inference.hypotheses.heterogeneity import (  # noqa: F401 (moved)
    heterogeneity_deviance,
    with_dispersion,
)
from jaxpeb.inference.hypotheses.outcome import Hypothesis  # noqa: F401 (moved)
from jaxpeb.inference.hypotheses.trends import TrendMethod, trend  # noqa: F401 (moved)
