"""Any baseline with any frailty and any repair rule, behind the engine's interface."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.interface.capabilities import Capabilities, Variants
from jaxpeb.models.interface.fleet_model import DefaultPrior, FleetModel, Screen
from jaxpeb.models.interface.posterior import Nodes
from jaxpeb.models.packed.arrays import FleetArrays, Scaling
from jaxpeb.models.packed.blocks import FleetBlocks
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.parameters.derived import Derived
from jaxpeb.models.parameters.named import ParameterBlock
from jaxpeb.models.parameters.outer import Dispersion
from jaxpeb.models.parts.baselines import Baseline, Constant, LogLinear, PowerLaw
from jaxpeb.models.parts.frailties import GammaFrailty
from jaxpeb.models.parts.model import Model
from jaxpeb.models.parts.repairs import Repair
from jaxpeb.models.parts.spline import Spline
from jaxpeb.models.proportional import starts
from jaxpeb.models.proportional.common_baseline import ProportionalBaseline
from jaxpeb.models.proportional.derived import ProportionalDerived
from jaxpeb.models.proportional.em import em_step
from jaxpeb.models.proportional.likelihood import Likelihood
from jaxpeb.models.proportional.priors import default_priors
from jaxpeb.models.proportional.simulator import ProportionalSimulator
from jaxpeb.models.proportional.surface import surface_at_dispersion, surface_by_table, surface_of
from jaxpeb.models.terms.catalogue import process_for
from jaxpeb.models.terms.mixing import mixing_of
from jaxpeb.models.terms.piecewise import PiecewiseProcess
from jaxpeb.models.terms.processes import Process
from jaxpeb.models.terms.site_mixing import SiteMixing
from jaxpeb.models.terms.virtual_age import VirtualAge
from jaxpeb.numerics.calculus.autodiff import Surface, Vector
from jaxpeb.numerics.types import Array

if TYPE_CHECKING:
    from jaxpeb.models.proportional.posterior import FactorPosteriors

# Beyond these working values exp overflows, or its square does.
_EFFECT_TRAVEL = 500.0
_DELTA_TRAVEL = 300.0
# Each system is computed at every node of its site, but in few of the arrays that a fit works in.
_MEMORY_WITH_SITES = 16


@dataclass(frozen=True)
class Proportional(FleetModel):
    """The engine's form of a `Model`, in which system j fails at a_j w(t) exp(g . x_j(t))."""

    core: Likelihood
    held_by_user: Model = field(compare=False, repr=False)

    @classmethod
    def of(cls, given: Model) -> Proportional:
        """`given`, with any code of the user's frozen."""
        mixing = mixing_of(given.frailty) if given.frailty else None
        process = process_for(given.baseline)
        return cls(Likelihood(process, _virtual_age(process, given.repair), mixing), given)

    @property
    def name(self) -> str:
        return self.given.name

    @property
    def given(self) -> Model:
        return self.held_by_user

    @property
    def built_in(self) -> bool:
        return self.core.built_in

    @property
    def offers(self) -> Capabilities:
        core = self.core
        mixing = core.mixing
        one_level = mixing is not None and core.sites is None
        gamma_posteriors = mixing is None or mixing.conjugate
        has_em = (
            one_level and mixing and mixing.normal_log and core.needs.scaled and not core.repair
        )
        return Capabilities(
            trend=core.trend,
            knots=core.process.knots,
            repair=core.repair,
            simulator=ProportionalSimulator(core),
            common_baseline=ProportionalBaseline(core),
            factors=self.posteriors if core.dispersions else None,
            variants=_Variants(self),
            mean_factor_quantile=_log_gamma_quantile if gamma_posteriors else None,
            em_step=functools.partial(em_step, core) if has_em else None,
            separates=functools.partial(starts.separates, core),
            by_table=functools.partial(surface_by_table, core) if core.has_built_in_gamma else None,
            at_dispersion=functools.partial(surface_at_dispersion, core) if one_level else None,
        )

    @property
    def needs(self) -> Needs:
        return self.core.needs

    @property
    def memory(self) -> int:
        of_frailty = self.core.mixing.memory if self.core.mixing else 1
        return of_frailty * (_MEMORY_WITH_SITES if self.core.sites else 1)

    def with_sites(self, has_sites: bool) -> Proportional:
        sites = SiteMixing.above(self.core.mixing) if has_sites else None
        if sites == self.core.sites:
            return self
        return Proportional(replace(self.core, sites=sites), self.given)

    def suited_to(self, fleets: Iterable[Fleet], maintained: bool) -> FleetModel:
        core = self.core
        given = self.given
        if knots := core.process.knots:
            place = knots.placed_under_repair if core.repair else knots.placed
            core = replace(core, process=place(fleets))
            given = replace(given, baseline=core.process.baseline)
        if core.repair:
            core = replace(core, repair=replace(core.repair, maintained=maintained))
        return self if core == self.core else Proportional(core, given)

    def check(self, fleet: Fleet, terms: Sequence[str]) -> None:
        if self.core.repair:
            self.core.repair.check(fleet, self.core.process)
        else:
            self.core.process.check(fleet)

    def blocks(self, terms: Sequence[str]) -> tuple[ParameterBlock, ...]:
        own = self.core.own_blocks
        if terms:
            self._check_term_names(terms, own)
        effects = ParameterBlock(tuple(terms), "effect", null=0.0, max_travel=_EFFECT_TRAVEL)
        return (*own, effects, *map(_variance_block, self.dispersions))

    @property
    def dispersion(self) -> Dispersion | None:
        return self.core.mixing

    @property
    def dispersions(self) -> tuple[Dispersion, ...]:
        return self.core.dispersions

    @property
    def derived(self) -> Derived:
        return ProportionalDerived(self.core)

    def to_linked(self, theta: Vector, scaling: Scaling) -> Vector:
        return self.core.to_linked(theta, scaling)

    def to_working(self, linked: Vector, scaling: Scaling) -> Vector:
        return self.core.to_working(linked, scaling)

    def true_values(self, truth: FleetModel, values: Mapping[str, float]) -> dict[str, float]:
        if not isinstance(truth, Proportional):
            return {}
        if self.given.repair == truth.given.repair:
            return _true_under_one_rule(self, truth, values)
        return _true_across_rules(self, truth, values)

    def likelihood(
        self, arrays: FleetArrays, *, any_order: bool = False, held: Array | None = None
    ) -> Surface:
        return surface_of(self.core, arrays, held, any_order=any_order)

    def start(self, arrays: FleetArrays) -> Vector:
        return starts.start(self.core, arrays)

    def screen(self, arrays: FleetArrays, theta: Vector) -> Screen:
        return starts.screen(self.core, arrays, theta)

    def runaway(self, theta: np.ndarray) -> str | None:
        # A third of the way there, delta already exceeds 1e40.
        if all(working <= _DELTA_TRAVEL / 3 for working in self.core.split(theta).variances):
            return None
        return (
            f"The fit of {self.name} found no maximum: delta runs to infinity, or beyond what "
            "floating point holds. The systems differ too much for this frailty; try gamma."
        )

    def posteriors(self, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes) -> FactorPosteriors:
        # SciPy's special functions take a tenth of a second to import, which a bare fit spares.
        from jaxpeb.models.proportional.posterior import FactorPosteriors
        from jaxpeb.models.proportional.repaired import RepairedPosteriors
        from jaxpeb.models.proportional.site_posterior import RepairedAtSites, SitePosteriors

        kind = RepairedPosteriors if self.core.repair else FactorPosteriors
        if self.core.sites:
            kind = RepairedAtSites if self.core.repair else SitePosteriors
        return kind(self.core, blocks, fleets, nodes)

    def pointwise(self, fleet: Fleet, coding: Covariates, linked: np.ndarray) -> np.ndarray:
        return ProportionalBaseline(self.core).pointwise(fleet, coding, linked)

    def default_priors(self, terms: Sequence[str], scaling: Scaling) -> dict[str, DefaultPrior]:
        return default_priors(self.core, terms, scaling)

    def _check_term_names(self, terms: Sequence[str], own: Sequence[ParameterBlock]) -> None:
        taken = {name for block in own for name in block.names}
        taken |= {"delta", "failures", *(x.name for x in self.dispersions)}
        taken |= {*self.derived.links, *self.derived.transforms(())}
        if clashes := sorted(taken.intersection(terms)):
            raise InputError(f"The covariate {clashes[0]!r} has the name of a result. Rename it.")


@dataclass(frozen=True)
class _Variants(Variants):
    """A part that a variant keeps stays as it was frozen."""

    model: Proportional

    def with_frailty(self) -> Proportional:
        if self.model.core.mixing:
            return self.model
        core = replace(self.model.core, mixing=mixing_of(GammaFrailty()))
        with_gamma = Proportional(core, replace(self.model.given, frailty=GammaFrailty()))
        return with_gamma.with_sites(core.sites is not None)

    def with_repair(self, repair: Repair | None) -> Proportional:
        if repair == self.model.given.repair:
            return self.model
        core = replace(self.model.core, repair=_virtual_age(self.model.core.process, repair))
        return Proportional(core, replace(self.model.given, repair=repair))

    def with_smooth_trend(self, fleet: Fleet) -> Proportional:
        if not _why_no_repair_effect(self.model.core.process):
            return self.model
        fails_at_zero = fleet.times is not None and not fleet.times.all()
        return self._with_baseline(LogLinear() if fails_at_zero else PowerLaw())

    def with_flexible_trend(self, fleet: Fleet) -> Proportional:
        if self.model.core.trend is None:
            return self.with_smooth_trend(fleet)
        # A spline can identify a repair effect, so any rule stays.
        with_spline = self._with_baseline(Spline())
        return _Variants(with_spline).with_repair(self.model.given.repair)

    def trend_pair(self, fleet: Fleet) -> tuple[Proportional, Proportional]:
        if self.model.core.trend is None:
            return self.with_smooth_trend(fleet), self.model
        return self.with_repair(None), self._with_baseline(Constant())

    def _with_baseline(self, baseline: Baseline) -> Proportional:
        """With this baseline, under minimal repair."""
        core = replace(self.model.core, process=process_for(baseline), repair=None)
        return Proportional(core, replace(self.model.given, baseline=baseline, repair=None))


def _variance_block(dispersion: Dispersion) -> ParameterBlock:
    names = (dispersion.name,)
    return ParameterBlock(
        names, dispersion.role, bounds=(0, math.inf), null=0.0, max_travel=_DELTA_TRAVEL
    )


def _virtual_age(process: Process, rule: Repair | None) -> VirtualAge | None:
    if rule is None:
        return None
    if reason := _why_no_repair_effect(process):
        raise InputError(
            f"The {process.baseline.name} rate {reason}, so it cannot identify {rule.name}. Use "
            "power-law or log-linear."
        )
    return VirtualAge.of(rule)


def _why_no_repair_effect(process: Process) -> str | None:
    """Why the likelihood under `process` could not estimate q; None if it could."""
    if process.trend is None:
        return "is the same at every age"
    if isinstance(process, PiecewiseProcess):
        return "jumps as q moves an age past a knot"
    return None


def _log_gamma_quantile(relative_variance: np.ndarray, score: np.ndarray) -> np.ndarray:
    from jaxpeb.numerics.sampling.lattice import log_gamma_quantile  # It imports SciPy.

    return log_gamma_quantile(relative_variance, score)


def _true_under_one_rule(
    model: Proportional, truth: Proportional, values: Mapping[str, float]
) -> dict[str, float]:
    """The effects and delta are always true. The baseline is if it is the same, or is flat."""
    terms = [name for name in values if name not in truth.parameters().links]
    parameters = truth.parameters(terms)
    known = {name: values[name] for name in terms}

    process = model.core.process
    trend = truth.core.trend
    shapes = parameters.named("shape")
    flat = trend is None or (shapes and all(values[name] == trend.flat_at for name in shapes))
    if process == truth.core.process and model.given.baseline == truth.given.baseline:
        known |= values
    elif flat:
        level = parameters.named("level")[0]
        known |= process.flat_values(parameters.link_value(level, values[level]))
    delta = values.get("delta", 0.0)
    site_delta = values.get("site_delta", 0.0)
    if model.core.sites is None:  # Its systems' factors take up those of their sites.
        delta += site_delta * (1 + delta)
    return known | {"delta": delta, "site_delta": site_delta}


def _true_across_rules(
    model: Proportional, truth: Proportional, values: Mapping[str, float]
) -> dict[str, float]:
    """The baseline has its true values only where the two rules meet, at q = 1 or at q = 0."""
    true_names = truth.parameters().named("repair")
    others = {name: x for name, x in values.items() if name not in true_names}
    minimal_model = _Variants(model).with_repair(None)
    minimal_truth = _Variants(truth).with_repair(None)
    known = _true_under_one_rule(minimal_model, minimal_truth, others)

    true_q = {values[name] for name in true_names} or {_implied_q(truth)}
    own_names = model.parameters().named("repair")
    if true_q in ({0.0}, {1.0}) and (own_names or true_q == {_implied_q(model)}):
        return known | dict.fromkeys(own_names, true_q.pop())
    of_baseline = model.core.process.baseline.parameters
    return {name: x for name, x in known.items() if name not in of_baseline}


def _implied_q(model: Proportional) -> float:
    """For a model without q: 1 under minimal repair, and 0 under a renewal."""
    return 0.0 if model.core.repair else 1.0
