"""What the layers above may ask of any model. None of them asks which model it has."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models import outer
from jaxpeb.models.arrays import FleetArrays, Scaling, Watch
from jaxpeb.models.effects import Regressors
from jaxpeb.models.outer import Outer
from jaxpeb.models.packing import Needs
from jaxpeb.models.parameters import Link, ParameterBlock, Parameters
from jaxpeb.models.processes import AtRisk, Process
from jaxpeb.models.repairs import Repair
from jaxpeb.numerics.autodiff import Params, Surface, Vector
from jaxpeb.numerics.samplers import RandomSource
from jaxpeb.numerics.types import Array

if TYPE_CHECKING:
    from jaxpeb.data.design_matrix import DesignMatrix
    from jaxpeb.models.blocks import FleetBlocks
    from jaxpeb.models.model import Model
    from jaxpeb.models.posterior import Nodes, SystemPosteriors, SystemTerms

#: For each quantity, its natural (2, fleets) lower and upper limits.
Limits = dict[str, np.ndarray]


class Screen(NamedTuple):
    """What a search or an interval needs to know of the working dispersion, for each lane."""

    multimodal: Array  # whether a higher maximum may lie at another value of it
    low: Array  # the range in which to look for one
    high: Array
    null_sd: Array  # its standard error at the bound, from the expected information


class PackedFor(NamedTuple):
    """What a fleet was packed and checked for."""

    needs: Needs
    stopped: bool = False  # whether every system had to end at a failure


class Transform(NamedTuple):
    """A reported quantity that is a monotone function of the one parameter `source`."""

    source: str
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # its value and |slope|


class DefaultPrior(NamedTuple):
    """A normal prior on a parameter, or on its logarithm if `log`.

    With `scaled`, it is on the working value instead: that in scaled time, at centred covariates.
    With a `family`, it is that one instead, whose two numbers are `centre` and `sd`.
    """

    centre: float
    sd: float
    log: bool
    scaled: bool = False
    family: str = ""


class Dispersion(abc.ABC):
    """The parameter that says how much systems differ. Intervals integrate over its working value.

    Attributes:
        span: The working values between which its posterior is laid out.
        bounded: Whether the systems can be exactly alike, at a working value of 0.
        system_nodes: How many of its values each system's posterior is averaged over.
    """

    name: str
    span: tuple[float, float]
    bounded: bool
    system_nodes: int

    @abc.abstractmethod
    def linked(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        """Its linked value."""

    @abc.abstractmethod
    def slope(self, linked: Array, mean_count: np.ndarray) -> np.ndarray:
        """The derivative of the linked value in the working one."""

    @abc.abstractmethod
    def log_prior(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        """The log-density of the working value that "integrated" and "hierarchical" assume."""

    def reference_log_prior(self, working: Array, mean_count: np.ndarray) -> np.ndarray:
        """The same for the default method."""
        return self.log_prior(working, mean_count)


class Shortcuts:
    """A model's optional fast paths. This class has none, and each is tested equal to that."""

    #: Whether one gamma draw can stand for the sum of log(end / t) over a fleet's failures.
    pooled_depth = False

    def separates(self, arrays: FleetArrays) -> bool:
        """Whether `FleetModel.start` is exact but for the dispersion, which is orthogonal to it."""
        return False

    def count_table(self, linked: np.ndarray, mean: float) -> np.ndarray | None:
        """The alias table of the count of a system that expects `mean`, if it is known."""
        return None

    def factor_given(
        self, theta: Vector, scaling: Scaling, n: Array, mean: Array, source: RandomSource
    ) -> Array:
        """For a model with a `count_table`, a system's factor drawn after its count `n`."""
        raise NotImplementedError

    def wait_given_none(self, theta: Vector, scaling: Scaling, mean: Array, wait: Array) -> Array:
        """The same for the further W until a first failure, from an exponential `wait`."""
        raise NotImplementedError

    def depth_rate(self, params: Params) -> Array:
        """With `pooled_depth`, the rate of that gamma."""
        raise NotImplementedError


class FleetModel(abc.ABC):
    """A marginal likelihood for a fleet, with all that estimation and inference need of it.

    Instances are immutable, and equal when they compute the same, so they select compiled kernels.
    The number of effects comes from the data.

    Attributes:
        name: The name that Python, the command line and study files share.
        given: The model as its user holds it.
        process: The failure process of one system, given what is drawn for it.
        needs: How the data must be packed.
        dispersion: None where the systems do not differ.
        built_in: Whether its name alone identifies it.
        common_shape: Whether systems differ only by a factor, so that `expected` applies.
        memory: The working memory of one system, against that under gamma frailty.
    """

    name: str
    given: Model | FleetModel
    process: Process
    needs: Needs
    dispersion: Dispersion | None
    built_in: bool
    common_shape: bool
    memory: int

    @property
    def full_name(self) -> str:
        """`name` with any settings, such as knots, in the form that names take them."""
        return self.name

    def suited_to(self, fleets: Iterable[Fleet], maintained: bool) -> FleetModel:
        """This model with the knots that `fleets` call for, and q_pm if they are `maintained`."""
        return self

    # Parameters, and what is reported besides them.

    @abc.abstractmethod
    def blocks(self, terms: Sequence[str]) -> tuple[ParameterBlock, ...]:
        """The parameters, with an effect for each of `terms`."""

    def parameters(self, terms: Sequence[str] | int = ()) -> Parameters:
        """The same by name. A kernel, which has no names, gives the number of effects."""
        names = [f"effect {i}" for i in range(terms)] if isinstance(terms, int) else terms
        return Parameters(self.name, self.blocks(names))

    @abc.abstractmethod
    def to_linked(self, theta: Vector, scaling: Scaling) -> Vector:
        """Working parameters as linked ones."""

    @abc.abstractmethod
    def to_working(self, linked: Vector, scaling: Scaling) -> Vector:
        """Linked parameters as working ones."""

    @property
    @abc.abstractmethod
    def derived_links(self) -> dict[str, Link]:
        """The name and link of each quantity that `derived` gives."""

    @abc.abstractmethod
    def derived(self, linked: Vector) -> Params:
        """Those quantities, linked. They depend on no effect, so the effects may be left out."""

    def transforms(self, terms: Sequence[str]) -> dict[str, Transform]:
        """What else is reported, by name."""
        return {}

    def widen(self, limits: Limits) -> None:  # noqa: B027
        """Make infinite those limits of derived quantities that the parameters' limits imply."""

    # Checks.

    @abc.abstractmethod
    def check(self, fleet: Fleet, terms: Sequence[str]) -> None:
        """Raise an `InputError` if this model cannot describe `fleet`."""

    def require_density(self, purpose: str) -> None:  # noqa: B027
        """Raise an `InputError` if the likelihood is no density of the data."""

    def require_common_shape(self, purpose: str) -> None:
        """Raise an `InputError` unless the systems differ only by a factor."""
        if not self.common_shape:
            raise InputError(
                f"{purpose} is not defined for {self.name}. Fit {self.stand_in.name} for it."
            )

    @property
    def packed_for(self) -> PackedFor:
        """What holds of a fleet that this model checked and packed."""
        return PackedFor(self.needs)

    def reads(self, purpose: PackedFor, arrays: FleetArrays) -> bool:
        """Whether `arrays`, packed for this `purpose`, serve this model."""
        return purpose == self.packed_for

    @abc.abstractmethod
    def runaway(self, theta: np.ndarray) -> str | None:
        """Why the (p,) `theta` ran off, where the dispersion explains it."""

    # Estimation.

    @abc.abstractmethod
    def likelihood(self, arrays: FleetArrays, *, any_order: bool = False) -> Surface:
        """The log-likelihood of each lane, as a function of theta.

        Its derivatives are right to the second order, or more slowly to `any_order`.
        """

    @abc.abstractmethod
    def start(self, arrays: FleetArrays) -> Vector:
        """Starting values of theta."""

    @abc.abstractmethod
    def screen(self, arrays: FleetArrays, theta: Vector) -> Screen:
        """What the likelihood is like around and beyond the maximum `theta`."""

    def outer_parameters(self, parameters: Parameters) -> list[Outer]:
        """Its free outer parameters, in the order in which a grid nests them."""
        free = set(parameters.free)
        found = []
        if self.dispersion and self.dispersion.name in free:
            position = parameters.position[self.dispersion.name]
            found.append(outer.of_dispersion(self.dispersion, position))
        found += [outer.of_repair(name) for name in parameters.named("repair") if name in free]
        if shapes := [name for name in parameters.named("shape") if name in free]:
            found.append(outer.of_shapes(parameters, shapes, self.shape_log_prior))
        return found

    @property
    def shortcuts(self) -> Shortcuts:
        """Its fast paths."""
        return Shortcuts()

    @property
    def em_step(self) -> Callable[[FleetArrays, Array], Array] | None:
        """One step of EM from a (p, lanes) theta, where the model has one."""
        return None

    # Simulation.

    @abc.abstractmethod
    def typical(self, theta: Vector) -> Params:
        """The natural parameters of a typical system's process, in scaled time."""

    @abc.abstractmethod
    def draw_systems(self, theta: Vector, scaling: Scaling, source: RandomSource) -> Params:
        """Each system's factor a, followed by the parameters of its process."""

    def rate_ratio(self, theta: Vector, covariates: Regressors) -> Array | float:
        """exp(g . x) in each window."""
        return 1.0

    def exhausts(self, linked: np.ndarray) -> bool:
        """Whether a system expects finitely many failures ever, so that its next may never come."""
        return False

    def true_values(self, truth: FleetModel, values: Mapping[str, float]) -> dict[str, float]:
        """Those of this model's parameters that have a value when `truth` with `values` holds."""
        return dict(values) if self.process == truth.process else {}

    # Inference.

    @abc.abstractmethod
    def posteriors(self, blocks: FleetBlocks, fleets: np.ndarray, nodes: Nodes) -> SystemPosteriors:
        """The posterior of each system of these `fleets`, mixed over their `nodes`."""

    @abc.abstractmethod
    def pointwise(self, fleet: Fleet, matrix: DesignMatrix, linked: np.ndarray) -> np.ndarray:
        """The (draws, units) log-likelihoods at the (p, draws) `linked`, adding up to the whole.

        A unit is a system, or a piece of a lone system's history given those before it.
        """

    @abc.abstractmethod
    def default_priors(self, terms: Sequence[str], scaling: Scaling) -> dict[str, DefaultPrior]:
        """Proper and weak priors, which no change of units affects."""

    def shape_log_prior(self, theta: np.ndarray, watch: Watch) -> np.ndarray:
        """The default method's log-density of the working shapes."""
        return np.zeros(theta.shape[1:])

    def expected(
        self, linked: np.ndarray, start: np.ndarray, stop: np.ndarray, matrix: DesignMatrix
    ) -> tuple[np.ndarray, np.ndarray]:
        """With a `common_shape` and a = 1: each window's expected failures, and its final rate."""
        raise NotImplementedError

    def at_risk(self, fleet: Fleet, linked: np.ndarray) -> AtRisk:
        """With a `common_shape`: the stretches of `fleet` to which `expected` applies."""
        return self.process.at_risk(fleet, linked)

    def count_moments(
        self, linked: np.ndarray, n: np.ndarray | int, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With a `common_shape`: log E[a^n exp(-a expected)], and a's posterior moments."""
        raise NotImplementedError

    def system_terms(self, arrays: FleetArrays, linked: Array) -> SystemTerms:
        """With a `common_shape`, inside a kernel: the terms of each system's rate at its end."""
        raise NotImplementedError

    #: Whether the posterior of each system at a node is one gamma.
    gamma_posteriors = False
    #: Whether the systems' rates are constant and follow one gamma distribution.
    gamma_rates = False
    #: Whether the failures are one Poisson stream, for whose rate a gamma prior is conjugate.
    homogeneous = False

    # Neighbouring models, for tests.

    @property
    def stand_in(self) -> FleetModel:
        """The nearest model with a `common_shape`."""
        return self

    def with_frailty(self) -> FleetModel:
        """With a `common_shape`: this model if its systems differ, or else with gamma frailty."""
        raise NotImplementedError

    def with_repair(self, repair: Repair | None) -> FleetModel:
        """With a `common_shape`: this model under another repair rule, or under minimal repair."""
        raise NotImplementedError

    def with_smooth_trend(self, fleet: Fleet) -> FleetModel:
        """With a `common_shape`: this model, or the power law if it cannot identify a repair."""
        raise NotImplementedError

    def with_flexible_trend(self, fleet: Fleet) -> FleetModel:
        """With a `common_shape`: the next model to try where this one's shape does not fit."""
        raise NotImplementedError

    def trend_pair(self, fleet: Fleet) -> tuple[FleetModel, FleetModel]:
        """With a `common_shape`: a model with a trend and one without, otherwise like this one."""
        raise NotImplementedError
