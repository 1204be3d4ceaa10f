"""What the layers above may ask of the systems' posteriors, under any model."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.numerics.distributions.draws import Draws
from jaxpeb.numerics.distributions.mixture import Mixture

Columns = dict[str, np.ndarray]
#: Future counts: Poisson with the mixture as their mean, or simulated.
Counts = Mixture | Draws


class Nodes(NamedTuple):
    """Values of the parameters to average over, shaped (..., nodes, fleets).

    Attributes:
        weight: Adds up to 1 over the nodes.
        linked: (p, nodes, fleets).
        covariance: (p, p, nodes, fleets): the uncertainty left at each node; None for none.
    """

    weight: np.ndarray
    linked: np.ndarray
    covariance: np.ndarray | None


class Future(NamedTuple):
    """What is to be forecast.

    Attributes:
        horizon: How much longer each system runs.
        terms: The covariate terms from now on, with NaN where each system keeps its own.
        new: Whether it is for one new system in each fleet, from age 0, instead.
        seeds: One for each fleet of a study, which takes fewer draws; their errors average out.
        usage: (fleets, systems): how much each ages in a unit of the horizon; None for 1.
        delay: How long from now the horizon starts.
    """

    horizon: float
    terms: np.ndarray
    new: bool = False
    seeds: np.ndarray | None = None
    usage: np.ndarray | None = None
    delay: float = 0.0


class FutureCounts(NamedTuple):
    """The posterior of some systems' expected failures.

    Attributes:
        mixtures: For each system by itself, in runs.
        independent: The same without the uncertainty that the systems share at a node.
        shared: That uncertainty, as a (nodes, fleets) relative variance of their sum.
        totals: Where the counts themselves were drawn, each fleet's. `mixtures` are then draws too.
    """

    mixtures: Iterator[Counts]
    independent: Iterator[Mixture]
    shared: np.ndarray
    totals: Draws | None = None


class WindowPath(NamedTuple):
    """Windows of the systems of one fleet. The system -1 is a new one."""

    system: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    covariates: DesignMatrix


class LifeCycle(NamedTuple):
    """A question about the systems of one fleet, as if each started again at age 0.

    Attributes:
        ages: Rising.
        covariates: One row for each system.
        in_service: Which systems make up the fleet's mean.
        most: Where lives are simulated, the failures after which one ends.
        generator: Draws each system at each node; None takes its posterior mean.
    """

    ages: np.ndarray
    covariates: DesignMatrix
    in_service: np.ndarray
    most: int
    generator: np.random.Generator | None


class LifeCycleFailures(NamedTuple):
    """Expected failures by each age, which are infinite where a simulated life has ended.

    Attributes:
        fleet: (nodes, ages), for a system without a past; None where there is no such system.
        systems: (nodes, systems, ages), in runs of systems.
    """

    fleet: np.ndarray | None
    systems: Iterator[np.ndarray]


class SystemTerms(NamedTuple):
    """Where systems differ by a factor a: what decides each posterior, as (nodes, systems)."""

    n: np.ndarray
    expected: np.ndarray  # W
    target: np.ndarray  # for a = 1
    factor: np.ndarray  # the mean of a
    own: np.ndarray  # its relative variance
    added: np.ndarray  # the relative variance that the node's uncertainty gives to factor x target
    shared: np.ndarray  # the same for the sum over the fleet


class SystemPosteriors(abc.ABC):
    """Each system's rate and future counts, given its past. Systems are listed fleet by fleet."""

    #: Whether a system without a past has a distribution.
    has_new_system = True

    @abc.abstractmethod
    def rates(self) -> Iterator[Mixture]:
        """The failure rate at each system's end, in runs of systems."""

    @abc.abstractmethod
    def counts(self, future: Future) -> FutureCounts:
        """The expected failures of each system in the `future`."""

    @abc.abstractmethod
    def current(self, usage: np.ndarray) -> FutureCounts:
        """The rates at each system's end, times a `Future.usage` of 0 or 1."""

    @abc.abstractmethod
    def life_cycles(self, life: LifeCycle) -> LifeCycleFailures:
        """What each system would do from age 0, with what is known of it."""

    @abc.abstractmethod
    def details(self, at_estimate: "SystemPosteriors", stopped: np.ndarray, tail: float) -> Columns:
        """What else to show for each system, with intervals that leave `tail` on each side.

        `stopped` says which systems' observation ended at a failure.
        """

    @abc.abstractmethod
    def sample(self, path: WindowPath, generator: np.random.Generator) -> np.ndarray:
        """The (nodes, windows) expected failures, with one draw of each system at each node."""

    @abc.abstractmethod
    def fitted_means(self, path: WindowPath, edges: np.ndarray) -> np.ndarray:
        """At one node: the mean failures between `edges`, over the windows of `path` there."""

    def usual_covariance(self, observed: np.ndarray) -> np.ndarray:
        """At the estimates: the (p, p, fleets) covariance of Kass and Steffey's adjustment."""
        return observed

    def factors(self, systems: np.ndarray) -> Mixture | None:
        """At one node, the factor a of these systems, or None where they have no such factor."""
        return None
