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
    """The quantities at the (p, ...) `linked`, with their variances by the delta method."""
    variance = np.zeros_like(linked) if cov is None else np.einsum("ii...->i...", cov)
    if not spec.model.derived.links:
        return Quantities(linked, variance)
    core = core_positions(spec)
    rows = _derived(spec.model, *linked[core])
    value, slopes, derived = rows[:, 0], rows[:, 1:], np.zeros_like(rows[:, 0])
    if cov is not None:
        with np.errstate(invalid="ignore", over="ignore"):
            derived = np.einsum("qi...,ij...,qj...->q...", slopes, cov[np.ix_(core, core)], slopes)
    return Quantities(np.concatenate([linked, value]), np.concatenate([variance, derived]))


def core_positions(spec: Specification) -> list[int]:
    """Where the parameters other than the effects sit. Derived quantities depend on no others."""
    return np.flatnonzero(~spec.parameters.mask(*spec.coding.terms)).tolist()


def derived_values(spec: Specification, core: np.ndarray) -> np.ndarray:
    """The linked derived quantities, at the linked values of those parameters."""
    return _derived(spec.model, *core)[:, 0] if spec.model.derived.links else core[:0]


@Elementwise
def _derived(model: FleetModel, *linked: Array) -> Array:
    value, slopes = jacobian(model.derived.values, linked)
    return jnp.concatenate([value[:, None], slopes], axis=1)


def estimates(spec: Specification, linked: np.ndarray, cov: np.ndarray) -> Estimates:
    """All that is reported, in order."""
    at = quantities(spec, linked, cov)
    found = {
        name: natural(link, *x) for (name, link), *x in zip(spec.links.items(), *at, strict=True)
    }
    found |= {name: (found[name][0] * 0 + x, found[name][1]) for name, x in spec.fixed.items()}
    with np.errstate(all="ignore"):
        for name, (source, function) in spec.transforms.items():
            value, slope = function(np.asarray(found[source][0]))
            found[name] = value, slope * found[source][1]
    return {name: found[name] for name in spec.reported}


def natural(link: Link, value: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An estimate and its standard error, of which there is none at a bound or a fixed value."""
    estimate = unlink(link, value)
    with np.errstate(invalid="ignore", over="ignore"):
        se = np.sqrt(np.where(variance > 0, variance, np.nan))
        return estimate, se * estimate if link == "log" else se


def natural_covariance(spec: Specification, linked: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """The (p, p, ...) covariance of the natural parameters; NaN for those without an error."""
    pairs = zip(spec.parameters.links.values(), linked, strict=True)
    slope = np.array([unlink(link, x) if link == "log" else np.ones_like(x) for link, x in pairs])
    slope[np.einsum("ii...->i...", cov) == 0] = np.nan
    return cov * slope * slope[:, None]
