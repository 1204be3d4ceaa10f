"""What `simulation/` needs of a model in order to draw fleets from it, in scaled time."""

import abc
from collections.abc import Callable

import numpy as np

from jaxpeb.models.packed.arrays import Scaling
from jaxpeb.models.packed.effects import Regressors
from jaxpeb.models.terms.processes import Process
from jaxpeb.models.terms.virtual_age import VirtualAge
from jaxpeb.numerics.calculus.autodiff import Params, Vector
from jaxpeb.numerics.sampling.samplers import RandomSource
from jaxpeb.numerics.types import Array


class MarginalCounts(abc.ABC):
    """A fast path: draw each system's count from its marginal distribution, and its factor after.

    In each method, `mean` is the count that a system expects if its factor is 1.
    """

    @abc.abstractmethod
    def table(self, linked: np.ndarray, mean: float) -> np.ndarray | None:
        """The alias table of the count; None if that would be too long."""

    @abc.abstractmethod
    def factor_given(
        self, theta: Vector, scaling: Scaling, n: Array, mean: Array, source: RandomSource
    ) -> Array:
        """The (systems, lanes) factors, drawn given each system's count `n`."""

    @abc.abstractmethod
    def wait_given_none(self, theta: Vector, scaling: Scaling, mean: Array, wait: Array) -> Array:
        """For a system with no failure so far: the further W until its first.

        `wait` is the standard exponential draw behind it.
        """


class Simulator(abc.ABC):
    """Draws what differs between systems, and says how each then fails.

    Which fast paths a model offers decides its random streams, so that is part of the study format.

    Attributes:
        process: The failures of one system, given what is drawn for it.
        repair: None under minimal repair.
        marginal_counts: A fast path for counts, or None.
        log_ratio_rate: A fast path for times, or None. Given its count, a fleet's sum of
            log(end / t) over its failures is then one gamma draw. This gives that gamma's rate from
            the natural parameters of the process.
    """

    process: Process
    repair: VirtualAge | None = None
    marginal_counts: MarginalCounts | None = None
    log_ratio_rate: Callable[[Params], Array] | None = None

    @abc.abstractmethod
    def typical(self, theta: Vector) -> Params:
        """The natural parameters of a typical system's process."""

    @abc.abstractmethod
    def draw_systems(self, theta: Vector, scaling: Scaling, source: RandomSource) -> Params:
        """Each system's (systems, lanes) factor a, followed by the parameters of its process."""

    def draw_sites(self, theta: Vector, scaling: Scaling, source: RandomSource) -> Array | float:
        """A site's factor b for each entry of `source`."""
        return 1.0

    def repair_values(self, theta: Vector) -> Params:
        """q and q_pm, as far as the model has them."""
        return ()

    def rate_ratio(self, theta: Vector, covariates: Regressors) -> Array | float:
        """exp(g . x) in each window."""
        return 1.0

    def exhausts(self, linked: np.ndarray) -> bool:
        """Whether a system expects finitely many failures ever, so that its next may never come."""
        return False

    @abc.abstractmethod
    def check_design(self, name: str, *, plain: bool, covariates: bool) -> None:
        """Raise an `InputError` if the model called `name` cannot be drawn under a design.

        Args:
            plain: Whether the design records exact times from age 0, in one window a system.
            covariates: Whether it has any.
        """
