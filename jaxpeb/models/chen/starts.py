"""Where Newton's method starts under Chen's priors."""

import jax.numpy as jnp

from jaxpeb.models.chen.likelihood import Histories
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.execution.hints import barrier, total
from jaxpeb.numerics.functions.elementary import log
from jaxpeb.numerics.types import Array

_HALF_FAILURE = 0.4  # Added to counts, it leaves their logarithm nearly unbiased.
# Round choices, which change the number of Newton steps.
_BETA_RANGE = (1e-2, 1e2)  # A fleet whose failures all lie at its ends has no finite estimate.
_VARIANCE_RANGE = (0.02, 1)  # of log beta, so that m starts between 1 and 50
_FAILURES_FOR_HALF_WEIGHT = 5
_NO_WEIGHT = 1e-9  # It keeps a fleet without usable systems from 0 / 0.


def common_beta(histories: Histories) -> Array:
    """The (lanes,) estimate of a beta that all systems share: sum n / sum D."""
    return jnp.clip(total(histories.n) / total(histories.log_ratio_sum), *_BETA_RANGE)


def three_parameters(histories: Histories) -> Params:
    """The (lanes,) theta of conjugate-3, by moments of each system's log beta and log count.

    Each of those varies by about 1 / m between systems, and by about 1 / n within one.
    """
    n, log_end, _, observed = histories
    noise = 1 / jnp.maximum(n, 1)
    log_beta, variance = _moments_of_beta(histories, noise)

    systems = total(observed.astype(n.dtype))
    level = jnp.where(observed, log(n + _HALF_FAILURE) - jnp.exp(log_beta) * log_end, 0)
    mean_level = total(level) / systems + variance / 2
    scatter = total(jnp.where(observed, (level - mean_level) ** 2 - noise, 0)) / systems
    # Through beta, the levels vary by (1 + log(y)^2 beta^2) / m.
    inflation = 1 + (mean_level + log(variance)) ** 2
    inverse_m = (variance + scatter / inflation) / 2
    return -log(jnp.clip(inverse_m, *_VARIANCE_RANGE)), log_beta, mean_level


def _moments_of_beta(histories: Histories, noise: Array) -> tuple[Array, Array]:
    """log E[beta] and Var[log beta], from the systems' own estimates n / D."""
    n, _, log_ratio_sum, _ = histories
    common = common_beta(histories)
    usable = (log_ratio_sum > 0) & (n > 0)
    precision = jnp.where(usable, n / (n + _FAILURES_FOR_HALF_WEIGHT), 0)
    weight = barrier(precision / (total(precision) + _NO_WEIGHT))

    relative = n / (common * jnp.where(usable, log_ratio_sum, 1))
    own = jnp.where(usable, log(relative) - noise / 2, 0)  # That is about the logarithm's bias.
    centre = total(weight * own)
    variance = jnp.clip(total(weight * ((own - centre) ** 2 - noise)), *_VARIANCE_RANGE)
    return log(common) + centre + variance / 2, variance
