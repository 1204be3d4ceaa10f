"""Estimators: a block of fleets in, estimates out. Maximum likelihood is one."""

import abc
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpeb.estimation.fitting import fit_one
from jaxpeb.estimation.local import Precision
from jaxpeb.estimation.problem import Fitted, Problem
from jaxpeb.estimation.solution import Solution
from jaxpeb.inference.batch import Batch
from jaxpeb.inference.grids.integration import boundary_cuts
from jaxpeb.inference.intervals import methods as intervals
from jaxpeb.inference.intervals.block_intervals import integrated_limits
from jaxpeb.inference.quantities import estimates
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.execution.compiling import Kernel
from jaxpeb.numerics.execution.threads import unshared_cache
from jaxpeb.numerics.types import Array
from jaxpeb.simulation.replicates import Replicates

BOOTSTRAP_REFITS = 999  # for each replicate of a study


class Estimates(NamedTuple):
    """What an estimator made of a block. The arrays stay on the device unless they are stored.

    Attributes:
        values: (4, quantities, lanes): the estimates, standard errors, lower and upper limits.
    """

    status: Array
    loglik: Array
    values: Array


@dataclass
class Work:
    """One block of replicates, and the maximum-likelihood fits that were made of it so far."""

    fleets: Replicates
    truth: Mapping[str, float]
    fits: list["BlockFit"] = field(default_factory=list)


class Estimator(abc.ABC):
    """One row of a study's `model` column.

    Attributes:
        truth: Its quantities in order, each with its true value, or None where it has none.
        nulls: The values whose exclusion from an interval counts as a rejection.
    """

    label: str
    truth: dict[str, float | None]
    nulls: dict[str, float]

    @abc.abstractmethod
    def estimate(self, work: Work) -> Estimates:
        """Its estimates for each fleet of the block."""


@dataclass(frozen=True)
class MaximumLikelihood(Estimator):
    """The fit of `spec`. It reports derived quantities too where `truth` names them."""

    label: str
    spec: Specification
    truth: dict[str, float | None]
    method: intervals.IntervalMethod
    level: float
    precision: Precision

    @property
    def nulls(self) -> dict[str, float]:  # type: ignore[override]
        return self.spec.parameters.nulls

    def estimate(self, work: Work) -> Estimates:
        fit = BlockFit(self, work.fleets)
        work.fits.append(fit)
        return fit.estimates


class BlockFit:
    """The fits of one block. They come to the host only if something there needs them."""

    def __init__(self, estimator: MaximumLikelihood, fleets: Replicates) -> None:
        self.estimator, self.spec, self.fleets = estimator, estimator.spec, fleets
        self.problem = Problem(self.spec, fleets.blocks(self.spec), estimator.precision)
        self.arrays = self.problem.blocks.arrays[0]
        self.rows: Array | None = None
        if self.problem.separates:
            self.rows, left = self.problem.solve_separable(self.arrays, fleets.count)
        if self.rows is None or np.asarray(left):
            self.rows = self.padded(np.asarray(self.fitted.solution.stack()))

    @unshared_cache
    def fitted(self) -> Fitted:
        """The same on the host."""
        if self.rows is None:
            return self.problem.solve()
        return self.problem.complete(np.array(np.asarray(self.rows)[:, : self.fleets.count]))

    @unshared_cache
    def batch(self) -> Batch:
        """The same, for inference."""
        return Batch(self.fleets, self.spec, [(np.arange(self.fleets.count), self.fitted)])

    @unshared_cache
    def estimates(self) -> Estimates:
        """The estimates with their intervals."""
        estimator, spec, parameters = self.estimator, self.spec, self.spec.parameters
        method = intervals.choose_method(spec, estimator.method)
        quick = method == "wald" or (method == "integrated" and self.problem.in_wide_blocks)
        if not quick or len(estimator.truth) > len(parameters):
            return self._on_host(method)
        limits = None if method == "wald" else self._integrated()
        fixed = np.array([[spec.fixed.get(name, np.nan)] for name in parameters.links])
        static = spec.model, len(spec.coding.terms), spec.dispersion is not None
        z = np.array(intervals.normal_quantile(estimator.level))
        return natural_estimates(static, self.rows, limits, fixed, z)

    def padded(self, values: np.ndarray) -> np.ndarray:
        """(..., replicates) values, as wide as the block."""
        spare = [(0, 0)] * (values.ndim - 1) + [(0, self.fleets.width - self.fleets.count)]
        return np.pad(values, spare)

    def _integrated(self) -> Array:
        level, size, fixed = (
            self.estimator.level,
            len(self.spec.parameters),
            self.spec.parameters.fixed_linked,
        )
        inputs = self.arrays, fixed, self.rows, boundary_cuts(level), np.int32(self.fleets.count)
        limits, missed = integrated_limits(self.problem.plan, *inputs)
        again = np.flatnonzero(np.asarray(missed)[: self.fleets.count])
        if len(again):
            limits = np.array(limits)
            limits[..., again] = intervals.linked_limits(self.fitted, again, level, "integrated")[
                :, :size
            ]
        return limits

    def _on_host(self, method: intervals.IntervalMethod) -> Estimates:
        solution, names, level = self.fitted.solution, self.estimator.truth, self.estimator.level
        if method == "bootstrap":
            each = self.batch.each(
                lambda x: intervals.bootstrap_limits(
                    fit_one(x, self.spec), level, BOOTSTRAP_REFITS, 0
                )
            )
            limits = {
                k: np.hstack([x[k] if x else np.full((2, 1), np.nan) for x in each]) for k in names
            }
        else:
            limits = intervals.limits_of(self.fitted, level, method)
        found = estimates(self.spec, solution.linked, solution.linked_cov)
        values = np.array([[*found[name], *limits[name]] for name in names]).swapaxes(0, 1)
        loglik, values = (np.where(solution.valid, x, np.nan) for x in (solution.loglik, values))
        return Estimates(*map(self.padded, (solution.status.astype(np.int8), loglik, values)))


@Kernel
def natural_estimates(
    static: tuple[FleetModel, int, bool], rows: Array, limits: Array | None, fixed: Array, z: float
) -> Estimates:
    """The natural estimates of the stacked solution, with the linked `limits`, or else Wald's."""
    model, effects, dispersed = static
    parameters = model.parameters(effects)
    solution = Solution.unstack(rows, len(parameters))
    if limits is None:
        limits = intervals.wald_limits(
            solution, parameters, model.dispersion if dispersed else None, z
        )
    logs = np.array([[link == "log"] for link in parameters.links.values()])
    linked = jnp.concatenate([solution.linked[None], limits])
    natural = jnp.where(jnp.isnan(fixed), jnp.where(logs, jnp.exp(linked), linked), fixed)
    variance = jnp.einsum("iil->il", solution.linked_cov)
    se = jnp.sqrt(jnp.where(variance > 0, variance, jnp.nan)) * jnp.where(logs, natural[0], 1)
    values = jnp.where(
        solution.valid, jnp.concatenate([natural[:1], se[None], natural[1:]]), jnp.nan
    )
    loglik = jnp.where(solution.valid, solution.loglik, jnp.nan)
    return Estimates(solution.status.astype(jnp.int8), loglik, values)
