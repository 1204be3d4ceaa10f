"""Any baseline with any frailty, behind the engine's interface."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.arrays import FleetArrays, Scaling, Watch
from jaxpeb.models.baselines import Baseline, Constant, LogLinear, PowerLaw
from jaxpeb.models.blocks import FleetBlocks
from jaxpeb.models.effects import Regressors
from jaxpeb.models.frailties import GammaFrailty
from jaxpeb.models.interface import (
    DefaultPrior,
    FleetModel,
    Limits,
    PackedFor,
    Screen,
    Shortcuts,
    Transform,
)
from jaxpeb.models.mixing import mixing_of
from jaxpeb.models.model import Model
from jaxpeb.models.parameters import Link, ParameterBlock, Parameters
from jaxpeb.models.piecewise import Piecewise, PiecewiseProcess
from jaxpeb.models.posterior import Nodes, SystemPosteriors, SystemTerms
from jaxpeb.models.processes import Process, process_of
from jaxpeb.models.proportional import starts
from jaxpeb.models.proportional.em import em_step
from jaxpeb.models.proportional.evaluation import host_factor_moments, process_values, window_values
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.proportional.priors import default_priors
from jaxpeb.models.proportional.shortcuts import ProportionalShortcuts, draw_factors
from jaxpeb.models.repairs import Repair
from jaxpeb.models.virtual_age import RepairedProcess
from jaxpeb.numerics.autodiff import Params, Surface, Vector
from jaxpeb.numerics.groups import sum_by
from jaxpeb.numerics.samplers import RandomSource
from jaxpeb.numerics.types import Array

# Beyond these working values exp overflows, or its square does.
_EFFECT_TRAVEL, _DELTA_TRAVEL = 500.0, 300.0


@dataclass(frozen=True)
class Proportional(FleetModel):
    """The engine's form of a `Model`."""

    core: Likelihood
    given: Model = field(compare=False, repr=False)

    common_shape = True

    def __post_init__(self) -> None:
        process, mixing = self.core.process, self.core.mixing
        vars(self).update(
            name=self.given.name,
            process=process,
            needs=process.needs,
            dispersion=mixing,
            built_in=process.built_in and (mixing is None or mixing.built_in),
            memory=mixing.memory if mixing else 1,
            gamma_posteriors=mixing is None or mixing.conjugate,
            gamma_rates=process.steady and mixing is not None and mixing.conjugate,
            homogeneous=process.steady and mixing is None,
        )

    @classmethod
    def of(cls, given: Model) -> Proportional:
        """`given`, with any code of the user's frozen as it is now."""
        mixing = mixing_of(given.frailty) if given.frailty else None
        return cls(Likelihood(_process(given), mixing), given)

    @property
    def full_name(self) -> str:
        first, plus, rest = self.name.partition("+")
        return first + self.process.settings + plus + rest

    def suited_to(self, fleets: Iterable[Fleet], maintained: bool) -> FleetModel:
        process = self.process.placed(fleets).with_actions(maintained)
        if process == self.process:
            return self
        moved = process.baseline != self.process.baseline
        given = replace(self.given, baseline=process.baseline) if moved else self.given
        return Proportional(replace(self.core, process=process), given)

    def blocks(self, terms: Sequence[str]) -> tuple[ParameterBlock, ...]:
        taken = {
            *Parameters("", self.process.blocks).links,
            "delta",
            "failures",
            *self.derived_links,
        }
        for term in sorted((taken | set(self.transforms(()))) & set(terms)):
            raise InputError(f"The covariate {term!r} has the name of a result. Rename it.")
        effects = ParameterBlock(tuple(terms), "effect", null=0.0, max_travel=_EFFECT_TRAVEL)
        delta = ParameterBlock(
            ("delta",), "dispersion", "identity", (0, math.inf), 0.0, _DELTA_TRAVEL
        )
        return (*self.process.blocks, effects, *[delta] * bool(self.core.mixing))

    def to_linked(self, theta: Vector, scaling: Scaling) -> Vector:
        return self.core.to_linked(theta, scaling)

    def to_working(self, linked: Vector, scaling: Scaling) -> Vector:
        return self.core.to_working(linked, scaling)

    @property
    def derived_links(self) -> dict[str, Link]:
        mixing = self.core.mixing
        links: dict[str, Link] = dict.fromkeys(self.process.derived_names, "log")
        return links | (mixing.prior_links if mixing and self.process.steady else {})

    def derived(self, linked: Vector) -> Params:
        (process, _, delta), mixing = self.core.split(linked), self.core.mixing
        prior = mixing.of_prior(process[0], *delta) if mixing and self.process.steady else ()
        return (*self.process.derived(process), *prior)

    def transforms(self, terms: Sequence[str]) -> dict[str, Transform]:
        forms = self.core.mixing.transforms(self.process.steady) if self.core.mixing else {}
        return forms | {f"rate_ratio({term})": Transform(term, _exponential) for term in terms}

    def widen(self, limits: Limits) -> None:
        if self.gamma_rates:  # alpha / lambda grows without bound as delta falls.
            limits["theta"][1, limits["delta"][0] == 0] = np.inf

    def check(self, fleet: Fleet, terms: Sequence[str]) -> None:
        self.process.check(fleet)

    def reads(self, purpose: PackedFor, arrays: FleetArrays) -> bool:
        pooling, scaled = purpose.needs
        if scaled and not self.needs.scaled:
            return False
        if "gaps" in (pooling, self.needs.pooling):
            return pooling == self.needs.pooling
        if self.process.steady:
            return True
        # Several windows from age 0 may be rows of totals, which only a constant rate can take.
        if pooling == "any" and arrays.windows.owner is not None and arrays.windows.start is None:
            return False
        finer = {"none"} | ({"system"} if self.needs.pooling == "geometric" else set())
        return arrays.times is None or pooling in {self.needs.pooling, *finer}

    def runaway(self, theta: np.ndarray) -> str | None:
        if all(u <= _DELTA_TRAVEL / 3 for u in self.core.split(theta).delta):
            return None
        return (
            f"The fit of {self.name} found no maximum: delta runs to infinity, or beyond what "
            "floating point holds. The systems differ too much for this frailty; try gamma."
        )

    def likelihood(self, arrays: FleetArrays, *, any_order: bool = False) -> Surface:
        return self.core.surface(arrays, any_order=any_order)

    def start(self, arrays: FleetArrays) -> Vector:
        return starts.start(self.core, arrays)

    def screen(self, arrays: FleetArrays, theta: Vector) -> Screen:
        return starts.screen(self.core, arrays, theta)

    @property
    def shortcuts(self) -> Shortcuts:
        return ProportionalShortcuts(self.core)

    @property
    def em_step(self) -> Callable[[FleetArrays, Array], Array] | None:
        suits = (
            self.core.mixing
            and self.core.mixing.normal_log
            and self.needs.scaled
            and self.process.minimal
        )
        return functools.partial(em_step, self.core) if suits else None

    def typical(self, theta: Vector) -> Params:
        return self.process.natural(theta)

    def draw_systems(self, theta: Vector, scaling: Scaling, source: RandomSource) -> Params:
        return draw_factors(self.core, theta, scaling, source), *self.typical(theta)

    def rate_ratio(self, theta: Vector, covariates: Regressors) -> Array:
        return jnp.exp(covariates.linear(self.core.split(theta).effects))

    def exhausts(self, linked: np.ndarray) -> bool:
        known = self.process.exhausts(linked)
        if known is not None:
            return known
        own = self.core.split(linked).process
        return bool(process_values(self.process, 1e50, 1e100, 0.0, *own)[0] == 0)

    def true_values(self, truth: FleetModel, values: Mapping[str, float]) -> dict[str, float]:
        if not isinstance(truth, Proportional):
            return {}
        if self.given.repair != truth.given.repair:
            return self._true_across_repairs(truth, values)
        parameters = truth.parameters([k for k in values if k not in truth.parameters().links])
        level, shapes = parameters.named("level")[0], parameters.named("shape")
        known = {name: values[name] for name in parameters.named("effect")}
        if self.process == truth.process and self.given.baseline == truth.given.baseline:
            known |= values
        elif truth.process.steady or (
            shapes and all(values[k] == truth.process.no_trend for k in shapes)
        ):
            known |= self.process.flat_values(parameters.link_value(level, values[level]))
        return known | {"delta": values.get("delta", 0.0)}

    def _true_across_repairs(
        self, truth: Proportional, values: Mapping[str, float]
    ) -> dict[str, float]:
        """The baseline has its true values only where the rules meet, at q = 1 or at q = 0."""
        repairs = truth.parameters().named("repair")
        plain = {name: x for name, x in values.items() if name not in repairs}
        known = self.with_repair(None).true_values(truth.with_repair(None), plain)
        q = {values[name] for name in repairs} or {float(truth.process.minimal)}
        own = self.parameters().named("repair")
        if q in ({0.0}, {1.0}) and (own or q == {float(self.process.minimal)}):
            return known | dict.fromkeys(own, *q)
        return {k: x for k, x in known.items() if k not in self.process.baseline.parameters}

    def posteriors(self, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes) -> SystemPosteriors:
        # SciPy's special functions take a tenth of a second to import, which a bare fit spares.
        from jaxpeb.models.proportional.posterior import FactorPosteriors
        from jaxpeb.models.proportional.repaired import RepairedPosteriors

        kind = FactorPosteriors if self.process.minimal else RepairedPosteriors
        return kind(self.core, blocks, fleets, nodes)

    def pointwise(self, fleet: Fleet, matrix: DesignMatrix, linked: np.ndarray) -> np.ndarray:
        from scipy.special import gammaln, xlogy

        window, _, start, stop, n = self.at_risk(fleet, linked)
        expected, rate = self.expected(linked, start, stop, matrix.take(window))
        own = xlogy(n, expected) - gammaln(n + 1) if fleet.times is None else xlogy(n, rate)
        if len(fleet) == 1:
            so_far = self.count_moments(linked[..., None], np.cumsum(n), np.cumsum(expected, 1))[0]
            return own + np.diff(so_far, axis=1, prepend=0)
        system = fleet.owner[window]
        marginal = self.count_moments(linked[..., None], fleet.failures, sum_by(system, expected))[
            0
        ]
        return sum_by(system, own) + marginal

    def default_priors(self, terms: Sequence[str], scaling: Scaling) -> dict[str, DefaultPrior]:
        return default_priors(self.core, terms, scaling)

    def shape_log_prior(self, theta: np.ndarray, watch: Watch) -> np.ndarray:
        return self.process.log_prior(theta, watch)

    def expected(
        self, linked: np.ndarray, start: np.ndarray, stop: np.ndarray, matrix: DesignMatrix
    ) -> tuple[np.ndarray, np.ndarray]:
        return window_values(self.core, linked, start, stop, matrix)

    def count_moments(
        self, linked: np.ndarray, n: np.ndarray | int, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.core.mixing is None:
            zero = np.zeros(np.broadcast_shapes(np.shape(n), np.shape(expected)))
            return zero - expected, zero + 1, zero
        delta = self.core.split(linked).delta
        rows = host_factor_moments(self.core.mixing.frailty, n, expected, *delta)
        return rows[0], rows[1], rows[2]

    def system_terms(self, arrays: FleetArrays, linked: Array) -> SystemTerms:
        from jaxpeb.models.proportional.posterior import Target, system_terms

        kept = np.full((len(arrays.covariate_sums), 1), np.nan)
        rate = Target(np.zeros(()), kept, np.array(False), np.zeros(()), np.ones(()))
        return SystemTerms(*system_terms.function(self.core, arrays, linked, None, rate))

    def with_frailty(self) -> FleetModel:
        if self.core.mixing:
            return self
        core = replace(self.core, mixing=mixing_of(GammaFrailty()))
        return Proportional(core, replace(self.given, frailty=GammaFrailty()))

    def with_repair(self, repair: Repair | None) -> FleetModel:
        return self._with(repair=repair)

    def with_smooth_trend(self, fleet: Fleet) -> FleetModel:
        at_zero = fleet.times is not None and not fleet.times.all()
        plain = self.process.steady or self.process.additive
        return self._with(baseline=LogLinear() if at_zero else PowerLaw()) if plain else self

    def with_flexible_trend(self, fleet: Fleet) -> FleetModel:
        if self.process.steady:
            return self.with_smooth_trend(fleet)
        return self._with(baseline=Piecewise(), repair=None)

    def trend_pair(self, fleet: Fleet) -> tuple[FleetModel, FleetModel]:
        if self.process.steady:
            return self.with_smooth_trend(fleet), self
        return self.with_repair(None), self._with(baseline=Constant(), repair=None)

    def _with(self, **parts: Baseline | Repair | None) -> FleetModel:
        """With another baseline or repair rule. A user's baseline stays as it was frozen."""
        given = replace(self.given, **parts)  # type: ignore[arg-type]
        if given == self.given:
            return self
        inner = None if "baseline" in parts else getattr(self.process, "inner", self.process)
        return Proportional(replace(self.core, process=_process(given, inner)), given)


def _process(given: Model, inner: Process | None = None) -> Process:
    if inner is None:
        kind = PiecewiseProcess if type(given.baseline) is Piecewise else process_of
        inner = kind(given.baseline)
    return RepairedProcess.of(inner, given.repair) if given.repair else inner


def _exponential(effect: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.exp(effect), np.exp(effect)
