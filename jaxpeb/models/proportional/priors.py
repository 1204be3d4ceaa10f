"""Default priors for full Bayes."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.arrays import Scaling
from jaxpeb.models.interface import DefaultPrior
from jaxpeb.models.processes import Process
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.numerics.autodiff import jacobian
from jaxpeb.numerics.compiling import Kernel
from jaxpeb.numerics.types import Array

# On the working scale: wide enough that a rate may differ e^20-fold over the data's range.
_LEVEL_SD, _EFFECT_SD, _SLOPE_SD, _LOG_SHAPE_SD = 10.0, 10.0, 30.0, 2.0
_DELTA = DefaultPrior(-1.0, 3.0, log=True)  # 95% of it lies between 0.001 and 130.


def default_priors(
    likelihood: Likelihood, terms: Sequence[str], scaling: Scaling
) -> dict[str, DefaultPrior]:
    """Normal about a working value of 0, so that no change of units affects them."""
    process, priors = likelihood.process, {}
    scaled = process.needs.scaled
    centres, slopes = np.asarray(_at_origin(process, scaling.log_unit))[..., 0]
    for block, centre, slope in zip(process.blocks, centres, slopes, strict=False):
        if block.role == "repair" or process.additive:
            continue
        log, sd = block.link == "log", _LEVEL_SD
        if block.role == "level" and scaled and (process.size > 1 or terms):
            priors[block.names[0]] = DefaultPrior(0.0, sd, log, scaled=True)
            continue
        if block.role == "shape" and (scaled or not log):
            sd = _LOG_SHAPE_SD if log else _SLOPE_SD
        priors[block.names[0]] = DefaultPrior(centre, sd * abs(slope), log)
    for block in process.blocks:
        if block.role == "repair":
            priors |= dict.fromkeys(block.names, DefaultPrior(0.0, 1.0, False, family="uniform"))
        elif process.additive:  # Jeffreys's prior, cut off at rates that no piece could have.
            rate = 1e-9 * process.baseline.edges[1]  # type: ignore[attr-defined]
            priors |= dict.fromkeys(block.names, DefaultPrior(0.5, rate, False, family="gamma"))
    for term, spread in zip(terms, np.asarray(scaling.spread)[:, 0], strict=True):
        priors[term] = DefaultPrior(0.0, _EFFECT_SD / spread, log=False)
    return priors | ({likelihood.mixing.name: _DELTA} if likelihood.mixing else {})


@Kernel
def _at_origin(process: Process, log_unit: Array) -> Array:
    """The linked parameters at theta = 0, and how fast each moves with its own theta."""
    zero = jnp.zeros_like(log_unit)
    linked, slopes = jacobian(
        lambda theta: process.rescale(theta, log_unit, zero), (zero,) * process.size
    )
    return jnp.stack([linked, jnp.einsum("iil->il", slopes)])
