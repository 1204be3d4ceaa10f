"""Default priors for full Bayes."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.interface.fleet_model import DefaultPrior
from jaxpeb.models.packed.arrays import Scaling
from jaxpeb.models.parts.spline import Spline
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.terms.processes import Knots, Process
from jaxpeb.models.terms.spline import SplineProcess
from jaxpeb.numerics.calculus.autodiff import jacobian
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.types import Array

# Standard deviations on the working scale. They are round choices: two of them allow a rate to
# differ e^20-fold through its level or an effect, and beta to lie between 0.02 and 55.
_LEVEL_SD = 10.0
_EFFECT_SD = 10.0
_LOG_SHAPE_SD = 2.0
_SLOPE_SD = 30.0  # of the change in the log-rate from age 0 to the latest age
_SPLINE_BETA = DefaultPrior(1.0, 10.0, log=False)  # about a constant rate; late wear may reach 20
_REPAIR = DefaultPrior(0.0, 1.0, log=False, family="uniform")
_DELTA = DefaultPrior(-1.0, 3.0, log=True)  # 95% of it lies between 0.001 and 130.


def default_priors(
    likelihood: Likelihood, terms: Sequence[str], scaling: Scaling
) -> dict[str, DefaultPrior]:
    """Normal about a working value of 0, so that no change of units affects them."""
    if likelihood.process.knots and likelihood.own_parameters.additive_rates:
        priors = _of_pieces(likelihood.process, likelihood.process.knots)
    elif isinstance(likelihood.process, SplineProcess):
        priors = _of_spline(likelihood.process.baseline)
    else:
        priors = _of_level_and_shapes(likelihood, bool(terms), scaling)
    if likelihood.repair:
        priors |= dict.fromkeys(likelihood.repair.block.names, _REPAIR)
    for term, spread in zip(terms, np.asarray(scaling.spread)[:, 0], strict=True):
        priors[term] = DefaultPrior(0.0, _EFFECT_SD / spread, log=False)
    for dispersion in likelihood.dispersions:
        priors[dispersion.name] = _DELTA
    return priors


def _of_pieces(process: Process, knots: Knots) -> dict[str, DefaultPrior]:
    """Jeffreys's prior, made proper by a cut-off at a billion failures in the first piece."""
    assert knots.ages is not None
    prior = DefaultPrior(0.5, 1e-9 * knots.ages[0], log=False, family="gamma")
    return dict.fromkeys(process.baseline.parameters, prior)


def _of_spline(spline: Spline) -> dict[str, DefaultPrior]:
    """The level, at centred covariates, lies about one failure in the span of the last boundary."""
    assert spline.boundary is not None
    level, *betas = spline.parameters
    log_rate = -float(np.log(spline.boundary[1]))
    of_level = DefaultPrior(log_rate, _LEVEL_SD, log=True, scaled=True)
    return {level: of_level} | dict.fromkeys(betas, _SPLINE_BETA)


def _of_level_and_shapes(
    likelihood: Likelihood, has_effects: bool, scaling: Scaling
) -> dict[str, DefaultPrior]:
    """The normal on each working value, stated on the linked one wherever that is the same."""
    process = likelihood.process
    centres, slopes = np.asarray(_at_origin(process, scaling.log_unit))[..., 0]
    # With other parameters, a prior on the linked level would depend on the units through them.
    level_is_alone = len(likelihood.own_parameters) == 1 and not has_effects
    priors = {}
    for block, centre, slope in zip(process.blocks, centres, slopes, strict=True):
        (name,) = block.names
        log = block.link == "log"
        if block.role == "level" and process.scalable and not level_is_alone:
            priors[name] = DefaultPrior(0.0, _LEVEL_SD, log, scaled=True)
            continue
        sd = _LEVEL_SD
        if block.role == "shape" and not log:
            sd = _SLOPE_SD
        elif block.role == "shape" and process.scalable:
            sd = _LOG_SHAPE_SD
        priors[name] = DefaultPrior(centre, sd * abs(slope), log)
    return priors


@Kernel
def _at_origin(process: Process, log_unit: Array) -> Array:
    """The linked parameters at theta = 0, and how fast each moves with its own theta."""
    zero = jnp.zeros_like(log_unit)
    origin = (zero,) * len(process.baseline.parameters)
    linked, slopes = jacobian(lambda theta: process.baseline.rescale(theta, log_unit, zero), origin)
    diagonal = jnp.einsum("iil->il", slopes)
    return jnp.stack([linked, diagonal])
