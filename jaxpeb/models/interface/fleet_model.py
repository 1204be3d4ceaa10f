"""What every model answers. The layers above ask this, and never which model they have."""

from __future__ import annotations

import abc
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.interface.capabilities import Capabilities, CommonBaseline, Variants
from jaxpeb.models.interface.simulator import Simulator
from jaxpeb.models.packed.arrays import FleetArrays, Scaling
from jaxpeb.models.packed.needs import Needs
from jaxpeb.models.parameters import outer
from jaxpeb.models.parameters.derived import Derived
from jaxpeb.models.parameters.named import ParameterBlock, Parameters
from jaxpeb.models.parameters.outer import Dispersion, Outer
from jaxpeb.numerics.calculus.autodiff import Surface, Vector
from jaxpeb.numerics.types import Array

if TYPE_CHECKING:
    from jaxpeb.data.covariates import Covariates
    from jaxpeb.models.interface.posterior import Nodes, SystemPosteriors
    from jaxpeb.models.packed.blocks import FleetBlocks
    from jaxpeb.models.parts.model import Model

#: A fleet with sites that is padded to so many systems is searched only if its `Screen` says so.
LARGE_WITH_SITES = 2048


class Screen(NamedTuple):
    """What a search or an interval needs to know of the working dispersion. Each is (lanes,).

    Attributes:
        multimodal: Whether a higher maximum may lie at another value of it.
        low, high: The range in which to look for one.
        null_sd: Its standard error at the bound, from the expected information.
        site_null_sd: The same for the sites' dispersion, which has the same range; 0 without one.
    """

    multimodal: Array
    low: Array
    high: Array
    null_sd: Array
    site_null_sd: Array


class DefaultPrior(NamedTuple):
    """The prior that full Bayes gives a parameter unless the user states one.

    Attributes:
        centre, sd: The mean and standard deviation of a normal, or the two numbers of `family`.
        log: Whether the normal is on the parameter's logarithm.
        scaled: Whether it is on the working value: that in scaled time, at centred covariates.
        family: Another distribution than the normal, by name.
    """

    centre: float
    sd: float
    log: bool
    scaled: bool = False
    family: str = ""


class FleetModel(abc.ABC):
    """A marginal likelihood for a fleet, with what estimation and inference need of any such.

    Instances are immutable, and equal when they compute the same, so they select compiled kernels.
    `parameters/named.py` explains the natural, linked and working (`theta`) forms of parameters.
    """

    # Identity.

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The name that Python, the command line and study files share."""

    @property
    def full_name(self) -> str:
        """`name` with any knots, in the form that names take them: "piecewise(100,400)+gamma"."""
        knots = self.offers.knots
        if knots is None:
            return self.name
        baseline, plus, rest = self.name.partition("+")
        return f"{baseline}{knots.in_name}{plus}{rest}"

    @property
    def given(self) -> Model | FleetModel:
        """The model as its user holds it."""
        return self

    @property
    def built_in(self) -> bool:
        """Whether its name alone identifies it, since it runs none of a user's code."""
        return True

    @property
    def offers(self) -> Capabilities:
        """What it can do that not every model can."""
        return Capabilities()

    # The data.

    @property
    @abc.abstractmethod
    def needs(self) -> Needs:
        """How a fleet must be packed for it."""

    @property
    def memory(self) -> int:
        """The working memory of one system, as a multiple of that under gamma frailty."""
        return 1

    def suited_to(self, fleets: Iterable[Fleet], maintained: bool) -> FleetModel:
        """This model with the knots that `fleets` call for, and q_pm if they are `maintained`."""
        return self

    def with_sites(self, has_sites: bool) -> FleetModel:
        """This model with a random factor for each site, or without."""
        if has_sites:
            raise _not_defined(self, "A factor for each site")
        return self

    @abc.abstractmethod
    def check(self, fleet: Fleet, terms: Sequence[str]) -> None:
        """Raise an `InputError` if it cannot describe `fleet` with these covariate `terms`."""

    def require_density(self, purpose: str) -> None:  # noqa: B027 (nearly every model passes)
        """Raise an `InputError` that names `purpose` if its likelihood is no density of data."""

    # Parameters.

    @abc.abstractmethod
    def blocks(self, terms: Sequence[str]) -> tuple[ParameterBlock, ...]:
        """Its parameters in order, with an effect for each of the covariate `terms`."""

    def parameters(self, terms: Sequence[str] | int = ()) -> Parameters:
        """The same by name. A kernel, which has no names, gives the number of effects."""
        if isinstance(terms, int):
            terms = [f"effect {i}" for i in range(terms)]
        return Parameters(self.name, self.blocks(terms))

    @property
    def dispersion(self) -> Dispersion | None:
        """The parameter that says how much systems differ; None where they do not."""
        return None

    @property
    def dispersions(self) -> tuple[Dispersion, ...]:
        """That, and then any that says how much sites differ."""
        return (self.dispersion,) if self.dispersion else ()

    def outer_parameters(self, parameters: Parameters) -> list[Outer]:
        """Those of the free `parameters` that are outer, in the order of a grid's nesting."""
        free = set(parameters.free)
        found = []
        for dispersion in self.dispersions:
            if dispersion.name in free:
                found.append(outer.of_dispersion(dispersion, parameters.position[dispersion.name]))
        found += [outer.of_repair(name) for name in parameters.named("repair") if name in free]
        shapes = [name for name in parameters.named("shape") if name in free]
        if shapes:
            trend = self.offers.trend
            log_prior = trend.log_prior if trend else outer.flat_log_prior
            found.append(outer.of_shapes(parameters, shapes, log_prior))
        return found

    @property
    def derived(self) -> Derived:
        """What a fit reports besides the parameters."""
        return Derived()

    @abc.abstractmethod
    def to_linked(self, theta: Vector, scaling: Scaling) -> Vector:
        """The (p, lanes) working parameters as linked ones."""

    @abc.abstractmethod
    def to_working(self, linked: Vector, scaling: Scaling) -> Vector:
        """The inverse of `to_linked`."""

    def true_values(self, truth: FleetModel, values: Mapping[str, float]) -> dict[str, float]:
        """For a study: its parameters that have a true value when `truth` holds with `values`."""
        return dict(values) if self == truth else {}

    # Estimation.

    @abc.abstractmethod
    def likelihood(
        self, arrays: FleetArrays, *, any_order: bool = False, held: Array | None = None
    ) -> Surface:
        """The (lanes,) log-likelihood of the fleets in `arrays`, as a function of theta.

        Its derivatives are right to the second order, or more slowly to `any_order`. To save work,
        it may drop those in any q that the (p, 1) `held` marks.
        """

    @abc.abstractmethod
    def start(self, arrays: FleetArrays) -> Vector:
        """The (p, lanes) theta from which Newton's method starts."""

    @abc.abstractmethod
    def screen(self, arrays: FleetArrays, theta: Vector) -> Screen:
        """What the likelihood is like around and beyond its maximum at `theta`."""

    def runaway(self, theta: np.ndarray) -> str | None:
        """For a fit that ran off to the (p,) `theta`: why, if the dispersion explains it."""
        return None

    # Inference.

    @abc.abstractmethod
    def posteriors(self, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes) -> SystemPosteriors:
        """The posterior of each system of these `fleets`, mixed over their `nodes`."""

    @abc.abstractmethod
    def pointwise(self, fleet: Fleet, coding: Covariates, linked: np.ndarray) -> np.ndarray:
        """The (draws, units) log-likelihoods at the (p, draws) `linked`, adding up to the whole.

        A unit is a site if it has sites. Otherwise it is a system, or a piece of a lone system's
        history given those before it.
        """

    @abc.abstractmethod
    def default_priors(self, terms: Sequence[str], scaling: Scaling) -> dict[str, DefaultPrior]:
        """For each parameter a proper and weak prior, which no change of units affects."""


def common_baseline_of(model: FleetModel, purpose: str = "This") -> CommonBaseline:
    """That capability, or an `InputError` which says that `purpose` needs another model."""
    if common := model.offers.common_baseline:
        return common
    raise _not_defined(model, purpose)


def variants_of(model: FleetModel, purpose: str = "This") -> Variants:
    """That capability, or an `InputError` which says that `purpose` needs another model."""
    if variants := model.offers.variants:
        return variants
    raise _not_defined(model, purpose)


def simulator_of(model: FleetModel, purpose: str = "simulated from") -> Simulator:
    """That capability, or an `InputError` which says that the model cannot be `purpose`."""
    if simulator := model.offers.simulator:
        return simulator
    model.require_density(purpose)
    raise InputError(f"{model.name} cannot be {purpose}.")


def _not_defined(model: FleetModel, purpose: str) -> InputError:
    message = f"{purpose} is not defined for {model.name}."
    if stand_in := model.offers.stand_in:
        message += f" Fit {stand_in.name} for it."
    return InputError(message)
