"""What the layers above may ask of the systems' posteriors, under any model.

A *node* is one value of the model's parameters. Given a node the systems are independent, or
with sites the sites are. Each system's posterior is a weighted mixture over the nodes. Large fleets
come in *runs*: stretches of consecutive systems that are short enough to hold in memory.
"""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.numerics.distributions.draws import Draws
from jaxpeb.numerics.distributions.mixture import Mixture

#: The columns of a table, by name.
Columns = dict[str, np.ndarray]
#: Future counts: Poisson with the mixture as their mean, or simulated.
Counts = Mixture | Draws
#: Among the indices of a fleet's systems, one without a past.
NEW_SYSTEM = -1


class Nodes(NamedTuple):
    """Values of the parameters to average over.

    Attributes:
        weight: (nodes, fleets). It adds up to 1 over the nodes.
        linked: (p, nodes, fleets).
        covariance: (p, p, nodes, fleets): the uncertainty left at each node; None for none.
    """

    weight: np.ndarray
    linked: np.ndarray
    covariance: np.ndarray | None


class SeasonsAhead(NamedTuple):
    """The seasons that a horizon runs through.

    Attributes:
        edges: (seasons + 1,), rising from 0, in the units of the horizon.
        terms: (terms, seasons): what each adds to the covariate terms.
    """

    edges: np.ndarray
    terms: np.ndarray


class Future(NamedTuple):
    """What is to be forecast.

    Attributes:
        horizon: How much longer each system runs.
        terms: The covariate terms in that time, with NaN where each system keeps its own.
        new: Whether it is for one new system in each fleet, from age 0, instead.
        seeds: One for each fleet of a study, which takes fewer draws; their errors average out.
        usage: (fleets, systems): how much each ages in a unit of the horizon; None for 1.
        delay: How long after each system's end the horizon starts.
        beside: For a `new` system, one of its fleet at whose site it stands; None for a new site.
        seasons: None where the `terms` hold throughout.
    """

    horizon: float
    terms: np.ndarray
    new: bool = False
    seeds: np.ndarray | None = None
    usage: np.ndarray | None = None
    delay: float = 0.0
    beside: int | None = None
    seasons: SeasonsAhead | None = None


class FutureCounts(NamedTuple):
    """The posterior of some systems' expected failures.

    Attributes:
        mixtures: For each system by itself, in runs.
        independent: The same without the uncertainty that all systems share at a node. With sites,
            it has each site's sum instead.
        shared: That uncertainty, as a (nodes, fleets) relative variance of their sum.
        totals: Where the counts themselves were drawn, each fleet's. `mixtures` are then draws too.
        sites: With sites, each one's sum by itself, in runs; and `site_counts`, each fleet's sites.
    """

    mixtures: Iterator[Counts]
    independent: Iterator[Mixture]
    shared: np.ndarray
    totals: Draws | None = None
    sites: Iterator[Counts] | None = None
    site_counts: np.ndarray | None = None


class WindowPath(NamedTuple):
    """Windows of age for the systems of one fleet. Each field has a row for each window.

    Attributes:
        system: Whose window it is: an index, or `NEW_SYSTEM`.
        start, stop: Its ages, in the user's units.
    """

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
    """Where systems differ by a factor a: what decides the posterior of a x `target`.

    Each is (nodes, systems) on the host, and (systems, lanes) inside a kernel. The variances are
    relative ones: they are divided by the square of the mean.

    Attributes:
        n: The system's failures so far.
        expected: W, the failures that a = 1 would have given it.
        target: The rate or the future count that is wanted, for a = 1.
        factor: The posterior mean of a.
        factor_variance: The posterior variance of a.
        parameter_variance: What the uncertainty left at the node gives to factor x target.
        fleet_variance: The same for the sum of those over the fleet.
    """

    n: np.ndarray
    expected: np.ndarray
    target: np.ndarray
    factor: np.ndarray
    factor_variance: np.ndarray
    parameter_variance: np.ndarray
    fleet_variance: np.ndarray


class SystemPosteriors(abc.ABC):
    """Each system's rate and future counts, given its past. Systems are listed fleet by fleet.

    Attributes:
        has_new_system: Whether a system without a past has a distribution.
    """

    has_new_system = True

    @abc.abstractmethod
    def rates(self) -> Iterator[Mixture]:
        """The failure rate at each system's end, in runs of systems."""

    @abc.abstractmethod
    def counts(self, future: Future) -> FutureCounts:
        """The expected failures of each system in the `future`."""

    @abc.abstractmethod
    def current(self, usage: np.ndarray) -> FutureCounts:
        """`rates` in a form that can be added up, times a (fleets, systems) `usage` of 0 or 1."""

    def draw(
        self, future: Future | None, nodes: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """(draws, systems): one fleet's rates, or its expected failures in a `future`.

        A row is one draw of all the systems together, at its entry of the sorted `nodes`. Where the
        counts themselves have to be drawn, `counts` has them instead.
        """
        runs = self.rates() if future is None else self.counts(future).mixtures
        return np.hstack([run.sample(generator, nodes) for run in runs if isinstance(run, Mixture)])

    @abc.abstractmethod
    def life_cycles(self, life: LifeCycle) -> LifeCycleFailures:
        """What each system of one fleet would do from age 0, with what is known of it."""

    @abc.abstractmethod
    def details(self, at_estimate: "SystemPosteriors", stopped: np.ndarray, tail: float) -> Columns:
        """The model's own columns for the table of systems.

        Args:
            at_estimate: The same systems' posteriors at the fitted parameters alone.
            stopped: Which systems' observation ended at a failure.
            tail: The probability that an interval leaves on each side.
        """

    @abc.abstractmethod
    def sample(self, path: WindowPath, generator: np.random.Generator) -> np.ndarray:
        """The (nodes, windows) expected failures, with one draw of each system at each node."""

    @abc.abstractmethod
    def fitted_means(self, path: WindowPath, edges: np.ndarray) -> np.ndarray:
        """At one node: the mean failures between `edges`, over the windows of `path` there."""


class Factors(abc.ABC):
    """Offered where the systems differ by a random factor a. It is asked at one node."""

    @abc.abstractmethod
    def factors(self, systems: np.ndarray) -> Mixture:
        """The posterior of a for these systems of one fleet, and for `NEW_SYSTEM` its prior."""

    @abc.abstractmethod
    def usual_covariance(self, observed: np.ndarray) -> np.ndarray:
        """The (p, p, fleets) covariance that Kass and Steffey's adjustment takes by convention.

        Where the model has no such convention it is `observed`, the inverse observed information.
        """


class SiteFactors(abc.ABC):
    """What the `SystemPosteriors` of a model with sites add. Sites are listed fleet by fleet."""

    @abc.abstractmethod
    def site_factors(self) -> Mixture:
        """The posterior of each site's b."""

    @abc.abstractmethod
    def draw_sites(self, nodes: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """(draws, sites): one fleet's b, with a row for each entry of the sorted `nodes`."""
