"""Everything that a fit reports: its parameters and what derives from them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.parameters.named import Link, unlink
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.calculus.autodiff import jacobian
from jaxpeb.numerics.execution.elementwise import Elementwise
from jaxpeb.numerics.types import Array

#: For each quantity, its natural estimates and their standard errors.
Estimates = dict[str, tuple[np.ndarray, np.ndarray]]


class Quantities(NamedTuple):
    """Linked values in the order of `Specification.links`, which is on the leading axis."""

    value: np.ndarray
    variance: np.ndarray


def quantities(spec: Specification, linked: np.ndarray, cov: np.ndarray | None) -> Quantities:
    """The quantities at the (p, ...) `linked`, with their variances by the delta method.

    A quantity with the gradient g has the variance g' cov g. Without `cov`, all variances are 0.
    """
    variance = np.zeros_like(linked) if cov is None else np.einsum("ii...->i...", cov)
    if not spec.model.derived.links:
        return Quantities(linked, variance)

    core = core_positions(spec)
    table = _derived(spec.model, *linked[core])
    derived = table[:, 0]
    gradient = table[:, 1:]
    if cov is None:
        derived_variance = np.zeros_like(derived)
    else:
        of_core = cov[np.ix_(core, core)]
        with np.errstate(invalid="ignore", over="ignore"):
            derived_variance = np.einsum("qi...,ij...,qj...->q...", gradient, of_core, gradient)
    return Quantities(
        np.concatenate([linked, derived]), np.concatenate([variance, derived_variance])
    )


def core_positions(spec: Specification) -> list[int]:
    """Where the parameters other than the effects sit. Derived quantities depend on no others."""
    return np.flatnonzero(~spec.parameters.mask(*spec.coding.terms)).tolist()


def all_but_dispersion(spec: Specification) -> np.ndarray:
    """A (quantities, 1) mask that is False only for an estimated dispersion."""
    mask = np.ones((len(spec.links), 1), bool)
    for dispersion in spec.dispersions:
        mask[spec.parameters.position[dispersion.name]] = False
    return mask


def derived_values(spec: Specification, core: np.ndarray) -> np.ndarray:
    """The linked derived quantities, from the linked parameters at `core_positions`."""
    if not spec.model.derived.links:
        return core[:0]
    return _derived(spec.model, *core)[:, 0]


@Elementwise
def _derived(model: FleetModel, *linked: Array) -> Array:
    """(derived quantities, 1 + parameters, lanes): each one's value, and then its gradient."""
    value, gradient = jacobian(model.derived.values, linked)
    return jnp.concatenate([value[:, None], gradient], axis=1)


def estimates(spec: Specification, linked: np.ndarray, cov: np.ndarray) -> Estimates:
    """All that is reported, in order, from the (p, ...) `linked` and their covariance."""
    at = quantities(spec, linked, cov)
    found: Estimates = {}
    for i, (name, link) in enumerate(spec.links.items()):
        estimate, se = natural(link, at.value[i], at.variance[i])
        if name in spec.fixed:  # exactly as given, and NaN without an estimate
            estimate = estimate * 0 + spec.fixed[name]
        found[name] = estimate, se
    with np.errstate(all="ignore"):
        for name, (source, function) in spec.transforms.items():
            estimate, se = found[source]
            value, slope = function(np.asarray(estimate))
            found[name] = value, slope * se
    return {name: found[name] for name in spec.reported}


def natural(link: Link, value: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An estimate and its standard error, of which there is none at a bound or a fixed value."""
    estimate = unlink(link, value)
    with np.errstate(invalid="ignore", over="ignore"):
        se = np.sqrt(np.where(variance > 0, variance, np.nan))
        if link == "log":
            se = se * estimate
    return estimate, se


def natural_covariance(spec: Specification, linked: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The (p, p, ...) covariance of the natural parameters; NaN for those without an error."""
    slope = np.ones(linked.shape, linked.dtype)
    for i, link in enumerate(spec.parameters.links.values()):
        if link == "log":
            slope[i] = unlink(link, linked[i])
    slope[np.einsum("ii...->i...", cov) == 0] = np.nan
    return cov * slope * slope[:, None]
