"""From a random draw to a failure time under minimal repair, by inverting the mean count W.

On the scale of W(t), a system's failures are a Poisson process of constant rate. Under imperfect
repair, `models.terms.events` applies the same inversion to the virtual age.
"""

import jax.numpy as jnp

from jaxpeb.models.terms.processes import Process
from jaxpeb.numerics.calculus.autodiff import Params
from jaxpeb.numerics.types import Array, namespace


def time_after(process: Process, params: Params, reached: Array | float, further: Array) -> Array:
    """W^-1(reached + further): the age by which W has grown by `further` from `reached`."""
    return process.baseline.inverse(params, reached + further)


def time_within(process: Process, params: Params, start: Array, stop: Array, wait: Array) -> Array:
    """The time of a failure that is known to lie in (start, stop].

    Given their number, a window's failures are independent, with W(t) uniform between W(start) and
    W(stop). The uniform draw is exp(-wait), for the standard exponential `wait`.
    """
    low = process.cumulative(params, start)
    high = process.cumulative(params, stop)
    time = time_after(process, params, low, (high - low) * jnp.exp(-wait))
    return jnp.clip(time, start, stop)  # Rounding may carry it just outside.


def time_by_log_ratio(stop: Array, wait: Array, scale: Array) -> Array:
    """`time_within` for a power law from age 0, given the fleet's sum S of log(stop / t).

    Each log(stop / t) is exponential. Given S, they are therefore S E_i / sum(E), for independent
    exponentials E. That is `wait` times `scale`; the caller divides either of them by sum(E).
    """
    return stop * namespace(wait).exp(-wait * scale)
