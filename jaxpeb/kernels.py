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
from jaxpeb.estimation.search import Search, screened, swept
from jaxpeb.estimation.solution import Solution
from jaxpeb.estimation.status import Status
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.parameters.named import Parameters
from jaxpeb.models.registry import ModelLike, resolve
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.calculus.autodiff import transform
from jaxpeb.numerics.calculus.linalg import apply, positive_inverse
from jaxpeb.numerics.types import Array, namespace

__all__ = ["Status", "fit", "loglik", "pack"]

# Two Newton steps make the first three derivatives of the estimate right, and a third evaluation
# gives the covariance and log-likelihood at their end.
_IMPLICIT_EVALUATIONS = 3


class Estimate(NamedTuple):
    """What `fit` returns.

    Attributes:
        params: The (p,) natural estimates, in the order of `Fit.params`.
        cov: Their (p, p) covariance, with zeros for what is fixed or at a bound.
        loglik: The log-likelihood there.
        status: A `Status`.
    """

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
    return Packed(spec.pack(fleet), spec.model.needs._replace(steps=()), coding.terms)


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
    fixed_linked = None
    if fixed:
        fixed_linked = _link_fixed(parameters, fixed)
        # The search needs only the names, and the values may be traced.
        parameters = replace(parameters, fixed=dict.fromkeys(fixed, np.nan))

    # JAX cannot differentiate the search's loops in reverse, so derivatives are attached after it.
    constant = Objective(chosen, *lax.stop_gradient((fleet, fixed_linked)))
    found = lax.stop_gradient(_global_maximum(constant, parameters))
    linked = _with_derivatives(Objective(chosen, fleet, fixed_linked), found)

    logged = _has_log_link(parameters)
    natural = jnp.where(logged, jnp.exp(jnp.where(logged, linked.params, 0)), linked.params)
    slope = jnp.where(logged, natural, 1)  # d natural / d linked, for the delta method
    return linked._replace(params=natural, cov=linked.cov * jnp.outer(slope, slope))


def _link_fixed(parameters: Parameters, fixed: Mapping[str, ArrayLike]) -> Array:
    """The checked (p, 1) linked values of the `fixed` parameters, and NaN for the others."""
    for name, value in fixed.items():
        if isinstance(value, jax.core.Tracer):
            parameters.link_value(name, 1.0)  # A traced value has only a name to check.
        else:
            parameters.link_value(name, np.asarray(value).item())
    natural = jnp.stack([jnp.asarray(fixed.get(name, 1.0), float) for name in parameters.links])
    return jnp.where(parameters.mask(*fixed), _link(parameters, natural)[:, None], jnp.nan)


def _global_maximum(objective: Objective, parameters: Parameters) -> Solution:
    """The first three stages of `global_maxima`, in one trace.

    A trace cannot choose its work from the data. So the fleet is always searched, and every point
    of a grid has a lane of its own.
    """

    @jax.jit
    def run(arrays: FleetArrays, start: Start, stopping: Stopping) -> Solution:
        # XLA would otherwise work through data that it takes for constants, and very slowly.
        hidden = lax.optimization_barrier(arrays)
        return local_maximum(replace(objective, arrays=hidden), start, stopping)

    def maximise(start: Array, held: Array, stopping: Stopping, wanted: Array | None) -> Solution:
        found = run(objective.arrays, Start(start, held, wanted=wanted), stopping)
        if wanted is None:
            return found
        xp = namespace(found.loglik)
        return found._replace(loglik=xp.where(wanted, found.loglik, np.nan))

    outers = objective.model.outer_parameters(parameters)
    start = np.full((len(parameters), 1), np.nan)
    if swept(outers):
        start = Search(parameters, swept(outers), maximise).sweep(1, side_by_side=np.inf).theta
    best = maximise(start, parameters.mask(), Stopping(), None)
    if not screened(outers):
        return best
    warm = bool(swept(outers)) or objective.arrays.windows.covariates.many
    return Search(parameters, screened(outers), maximise).improve(best, warm=warm, everywhere=True)


def _with_derivatives(objective: Objective, found: Solution) -> Estimate:
    """`found` in its linked form, as a differentiable function of what `objective` holds.

    At the maximum the Newton step -H^-1 score is 0, but its derivative is the one that the implicit
    function theorem gives. So this adds Newton steps whose values are taken out and whose
    derivatives stay. After k of them, the first 2^k - 1 derivatives are right.
    """
    surface = objective.surface(any_order=True)
    lower, upper = objective.parameters.bounds
    still = objective.held | (found.theta == lower) | (found.theta == upper)
    row_or_column = still[:, None] | still[None]
    identity = np.eye(len(still))[..., None]

    def newton_step(theta: jax.Array, _: None) -> tuple[jax.Array, tuple[Array, Array, Array]]:
        value, gradient, hessian = surface.expand(theta)
        inverse, _definite = positive_inverse(jnp.where(row_or_column, identity, -hessian))
        covariance = jnp.where(row_or_column, 0, inverse)
        step = apply(covariance, jnp.where(still, 0, gradient))
        only_derivatives = jnp.nan_to_num(step - lax.stop_gradient(step))
        return theta + only_derivatives, (theta, covariance, value)

    _, evaluations = lax.scan(newton_step, jnp.asarray(found.theta), length=_IMPLICIT_EVALUATIONS)
    theta, covariance, value = (each[-1] for each in evaluations)
    linked, covariance = transform(objective.linked, surface.vector(theta), covariance)

    def if_valid(differentiable: Array, as_found: Array) -> Array:
        """The one lane. Without a maximum, the theorem does not apply."""
        return jnp.where(found.valid, differentiable, as_found)[..., 0]

    return Estimate(
        params=if_valid(linked, found.linked),
        cov=if_valid(covariance, found.linked_cov),
        loglik=if_valid(value, found.loglik),
        status=found.status[0],
    )


def _unpack(model: ModelLike, packed: Packed) -> tuple[FleetModel, Parameters, FleetArrays]:
    """The engine's forms of the arguments, once it is checked that they suit each other."""
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError("The kernels need float64. Call them inside `with jax.enable_x64(True):`.")
    if not isinstance(packed, Packed):
        raise InputError(f"The kernels take what `pack` returns, not a {type(packed).__name__}.")
    maintained = packed.arrays.acted is not None
    chosen = resolve(model).suited_to((), maintained)
    if not chosen.needs.served_by(packed.arrays, packed.packed_for):
        raise InputError(
            f"These arrays were packed for another baseline, and lack what {chosen.name} needs. "
            f"Pack the fleet again, for {chosen.name}."
        )
    return chosen, chosen.parameters(packed.terms), jax.tree.map(jnp.asarray, packed.arrays)


def _has_log_link(parameters: Parameters) -> np.ndarray:
    return np.array([link == "log" for link in parameters.links.values()])


def _link(parameters: Parameters, natural: Array) -> Array:
    """The (p,) `natural` values as linked ones."""
    logged = _has_log_link(parameters)
    # Both branches are differentiated, so the logarithm must not see the other values.
    return jnp.where(logged, jnp.log(jnp.where(logged, natural, 1)), natural)
