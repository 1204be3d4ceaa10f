"""Inside a kernel: the maxima of a slice of fleets, with some parameters held."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.estimation.local import Start, run_newton
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.status import Status
from jaxpeb.numerics.calculus.autodiff import transform
from jaxpeb.numerics.calculus.linalg import log_determinant
from jaxpeb.numerics.types import Array


class Held(NamedTuple):
    """One maximum in each lane, in float64. On a grid, each array has the nodes as a leading axis.

    Attributes:
        theta, linked: (p, lanes).
        covariance, linked_cov: (p, p, lanes): theirs.
        integrated: The log-likelihood with the parameters that were not held integrated out.
    """

    theta: Array
    linked: Array
    covariance: Array
    linked_cov: Array
    loglik: Array
    integrated: Array
    valid: Array


def maximise_held(objective: Objective, theta: Array, held: np.ndarray, stopping: Stopping) -> Held:
    """From the (p, lanes) `theta`, with a (p, 1) mask `held`. Lanes with any NaN are skipped."""
    start = theta.astype(objective.arrays.failures.dtype)
    wanted = jnp.isfinite(start).all(axis=0)
    found = run_newton(objective, Start(start, held, wanted=wanted), stopping)
    linked, linked_cov = transform(objective.linked, tuple(found.theta), found.covariance)

    # A fixed parameter has no variance. A 1 in its place leaves it out of the determinant.
    others = np.flatnonzero(~held)
    ones_for_fixed = objective.held[others] * np.eye(len(others))
    of_others = linked_cov[np.ix_(others, others)].astype(float) + ones_for_fixed[..., None]
    integrated = found.value + log_determinant(of_others) / 2
    reals = (found.theta, linked, found.covariance, linked_cov, found.value, integrated)
    return Held._make([*(x.astype(float) for x in reals), found.status <= Status.BOUNDARY])
