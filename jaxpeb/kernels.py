"""The pure kernels, for your own `jit`, `vmap` and `grad`. Call them under `jax.enable_x64(True)`.

Example:
    >>> import jax, jaxpeb as peb
    >>> arrays = peb.kernels.pack(peb.datasets.load("radc-3"), "constant+gamma")
    >>> with jax.enable_x64(True):
    ...     print(peb.kernels.loglik("constant+gamma", [0.0015, 0.15], arrays).round(2))
    -86.18
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxpeb.data.covariates import Covariates, Reference
from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.errors import InputError
from jaxpeb.estimation.local import Start, local_maximum
from jaxpeb.estimation.newton import Stopping
from jaxpeb.estimation.objective import Objective
from jaxpeb.estimation.search import Search, searched
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.packing import Needs
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.registry import ModelLike, resolve
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.calculus.autodiff import transform
from jaxpeb.numerics.calculus.linalg import apply, positive_inverse
from jaxpeb.numerics.types import Array, namespace

__all__ = ["Status", "fit", "loglik", "pack"]


class Estimate(NamedTuple):
    """What `fit` returns. `params` is in the order of `Fit.params`, and `status` is a `Status`."""

    params: Array
    cov: Array
    loglik: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A fleet's arrays, which remember what they were packed for."""

    arrays: FleetArrays
    packed_for: Needs = field(metadata={"static": True})
    terms: tuple[str, ...] = field(metadata={"static": True})


def pack(
    fleet: Fleet,
    model: ModelLike,
    covariates: Sequence[str] | None = None,
    *,
    reference: Reference | None = None,
) -> Packed:
    """`fleet` as an opaque pytree, for the kernels of this baseline with any frailty.

    Sizes are padded to 32, 128, 512 and so on, so similar fleets stack leaf by leaf for `vmap`.

    Example:
        >>> import jaxpeb as peb
        >>> packs = [pack(peb.datasets.load(x), "constant") for x in ("radc-1", "radc-2")]
        >>> stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *packs)
    """
    coding = Covariates.choose([check_fleet(fleet)], covariates, reference)
    spec = Specification(resolve(model, [fleet]), coding)
    return Packed(spec.pack(fleet), spec.model.needs, coding.terms)


def loglik(model: ModelLike, params: Sequence[ArrayLike] | Array, arrays: Packed) -> Array:
    """The marginal log-likelihood at the natural `params`, in the order of `Fit.params`.

    Example:
        >>> import jaxpeb as peb
        >>> arrays = pack(peb.datasets.load("aircon"), "constant")
        >>> with jax.enable_x64(True):
        ...     print(round(float(loglik("constant", [0.01], arrays)), 1))
        -1179.3
    """
    chosen, parameters, fleet = _unpack(model, arrays)
    if len(params) != len(parameters):
        raise InputError(
            f"{chosen.name} takes {len(parameters)} parameters here, not {len(params)}."
        )
    if not isinstance(params, Array):
        params = jnp.stack([jnp.asarray(x, float).reshape(()) for x in params])
    linked = fleet.vector(_link(parameters, params.astype(float))[:, None])
    theta = chosen.to_working(linked, fleet.scaling)
    return chosen.likelihood(fleet, any_order=True).value(theta)[0]


def fit(
    model: ModelLike, arrays: Packed, *, fixed: Mapping[str, ArrayLike] | None = None
) -> Estimate:
    """The global maximum of one packed fleet, by the search of `jaxpeb.fit`.

    It can be differentiated twice: in the packed data, in the `fixed` values, and in any setting of
    your own baseline. By the implicit function theorem, d estimate = -H^-1 d score, where H is the
    Hessian; a parameter at a bound stays there.

    Example:
        >>> import jaxpeb as peb
        >>> arrays = pack(peb.datasets.load("aircon"), "constant")
        >>> with jax.enable_x64(True):
        ...     print(round(1 / float(fit("constant", arrays).params[0])))
        93
    """
    chosen, parameters, fleet = _unpack(model, arrays)
    values = None
    if fixed:
        for name, value in fixed.items():  # A traced value has no number to check.
            parameters.link_value(
                name, 1.0 if isinstance(value, jax.core.Tracer) else np.asarray(value).item()
            )
        natural = jnp.stack([jnp.asarray(fixed.get(k, 1.0), float) for k in parameters.links])
        held = parameters.mask(*fixed)
        values = jnp.where(held, _link(parameters, natural)[:, None], jnp.nan)
        parameters = replace(parameters, fixed=dict.fromkeys(fixed, np.nan))
    found = _maximum(Objective(chosen, *lax.stop_gradient((fleet, values))), parameters)
    linked, covariance, height = _implicit(
        Objective(chosen, fleet, values), lax.stop_gradient(found)
    )
    logs = _logged(parameters)
    params = jnp.where(logs, jnp.exp(jnp.where(logs, linked, 0)), linked)
    slope = jnp.where(logs, params, 1)
    return Estimate(params, covariance * jnp.outer(slope, slope), height, found.status[0])


def _maximum(objective: Objective, parameters: Parameters) -> Solution:
    """The searches of `Problem.solve`, with every point of a grid in a lane of its own."""

    @jax.jit
    def run(start: Array, held: Array, stopping: Stopping, wanted: Array | None) -> Solution:
        found = local_maximum(objective, Start(start, held, wanted=wanted), stopping)
        if wanted is None:
            return found
        loglik = namespace(found.loglik).where(wanted, found.loglik, np.nan)
        return found._replace(loglik=loglik)

    outers = objective.model.outer_parameters(parameters)
    first, second = searched(outers, screened=False), searched(outers, screened=True)
    start = np.full((len(parameters), 1), np.nan)
    if first:
        start = Search(parameters, first, run).from_scratch(1, np.inf).theta
    best = run(start, parameters.mask(), Stopping(), None)
    if not second:
        return best
    warm = bool(first) or objective.arrays.windows.covariates.many
    return Search(parameters, second, run).beyond(best, warm=warm, everywhere=True)


def _implicit(objective: Objective, found: Solution) -> tuple[Array, Array, Array]:
    """The linked estimate, covariance and height of `found`, with their derivatives attached."""
    surface, (lower, upper) = objective.surface(any_order=True), objective.parameters.bounds
    still = objective.held | (found.theta == lower) | (found.theta == upper)
    crossed, identity = still[:, None] | still[None], np.eye(len(still))[..., None]

    def inverse(hessian: Array) -> Array:
        return jnp.where(crossed, 0, positive_inverse(jnp.where(crossed, identity, -hessian))[0])

    def newton_step(theta: jax.Array, _: None) -> tuple[jax.Array, tuple[Array, Array, Array]]:
        # The step is 0, but its derivatives are not. Each doubles the orders that are right.
        height, gradient, hessian = surface.expand(theta)
        step = apply(covariance := inverse(hessian), jnp.where(still, 0, gradient))
        return theta + jnp.nan_to_num(step - lax.stop_gradient(step)), (theta, covariance, height)

    steps = lax.scan(newton_step, jnp.asarray(found.theta), length=3)[1]
    theta, covariance, height = (x[-1] for x in steps)
    linked, covariance = transform(objective.linked, surface.vector(theta), covariance)
    pairs = (linked, found.linked), (covariance, found.linked_cov), (height, found.loglik)
    linked, covariance, height = (jnp.where(found.valid, x, y)[..., 0] for x, y in pairs)
    return linked, covariance, height


def _unpack(model: ModelLike, packed: Packed) -> tuple[FleetModel, Parameters, FleetArrays]:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError("The kernels need float64. Call them inside `with jax.enable_x64(True):`.")
    if not isinstance(packed, Packed):
        raise InputError(f"The kernels take what `pack` returns, not a {type(packed).__name__}.")
    chosen = resolve(model).suited_to((), packed.arrays.acted is not None)
    if not chosen.needs.served_by(packed.arrays, packed.packed_for):
        raise InputError(
            f"These arrays were packed for another baseline, and lack what {chosen.name} needs. "
            f"Pack the fleet again, for {chosen.name}."
        )
    return chosen, chosen.parameters(packed.terms), jax.tree.map(jnp.asarray, packed.arrays)


def _logged(parameters: Parameters) -> np.ndarray:
    return np.array([link == "log" for link in parameters.links.values()])


def _link(parameters: Parameters, natural: Array) -> Array:
    logs = _logged(parameters)
    return jnp.where(logs, jnp.log(jnp.where(logs, natural, 1)), natural)
