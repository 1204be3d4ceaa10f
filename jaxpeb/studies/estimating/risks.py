"""The squared error of per-system rates: what shrinking them towards the fleet gains."""

import jax.numpy as jnp
import numpy as np

from jaxpeb.estimation.solution import Solution
from jaxpeb.models.interface.fleet_model import FleetModel, common_baseline_of
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.hints import total
from jaxpeb.numerics.execution.slicing import by_slices, cut
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.future import true_rates
from jaxpeb.simulation.records import Setting, Truth
from jaxpeb.studies.estimating.block_fit import BlockFit

RISKS = ("risk_shrunken", "risk_classical", "risk_difference")


def risks_of(fit: BlockFit) -> dict[str, Array]:
    """The (lanes,) columns of `RISKS`; NaN unless both models have systems of one baseline."""
    fleets = fit.fleets
    draw = fleets.block
    if not (fleets.true_model.offers.common_baseline and fit.spec.model.offers.common_baseline):
        return {name: np.full(fit.fleets.width, np.nan) for name in RISKS}
    static = (fleets.true_model, fit.spec.model, fit.problem.plan.lanes)
    used = np.int32(draw.used)
    risks = _risks(static, fleets.setting, draw.arrays, draw.truth, fit.arrays, fit.stacked, used)
    return dict(zip(RISKS, risks, strict=True))


@Kernel
def _risks(
    static: tuple[FleetModel, FleetModel, int],
    setting: Setting,
    drawn: FleetArrays,
    truth: Truth,
    fitted: FleetArrays,
    stacked: Array,
    used: Array,
) -> tuple[Array, ...]:
    """The mean over a fleet's systems of (a w - r)^2, for two estimates of a, and the difference.

    r is a system's true rate at its end, and w the fitted rate there for a factor of 1. The
    shrunken estimate of the factor a is its posterior mean. The classical one is the system's own
    n / W: its failures over those that the fitted baseline expects.

    Args:
        static: The true model, the fitted one, and the lanes of a slice.
        drawn, fitted: The fleets as they were drawn, and as the fitted model reads them.
    """
    true_model, model, lanes = static
    effects = len(fitted.covariate_sums)
    size = len(model.parameters(effects))

    def one_slice(first: Array) -> tuple[Array, ...]:
        arrays, hidden, as_fitted, solved = cut((drawn, truth, fitted, stacked), first, lanes)
        true_rate = true_rates(true_model, setting, arrays, hidden)
        observed = arrays.real & (arrays.ends.age > 0)
        linked = Solution.unstack(solved, size).linked
        terms = common_baseline_of(model).system_terms(as_fitted, linked)

        def risk(factor: Array) -> Array:
            squared_error = (factor * terms.target - true_rate) ** 2
            return total(jnp.where(observed, squared_error, 0)) / total(observed.astype(float))

        shrunken = risk(terms.factor)
        classical = risk(terms.n / terms.expected)
        return shrunken, classical, shrunken - classical

    return by_slices(one_slice, stacked.shape[-1], lanes, used)
