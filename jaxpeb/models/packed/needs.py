"""What a model needs of the data, and whether arrays that were packed for another will do."""

from typing import NamedTuple

from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.pooling import Pooling


class Needs(NamedTuple):
    """What a model needs of the data.

    Attributes:
        pooling: What of the failure times its likelihood reads.
        scaled: Whether it can work in scaled time, with centred covariates.
        stopped: Whether every system must end at a failure.
        steps: The ages, in the user's units, between which its rate is constant, if it has such.
        centred: Whether it can work with centred covariates even though it is not `scaled`.
    """

    pooling: Pooling
    scaled: bool
    stopped: bool = False
    steps: tuple[float, ...] = ()
    centred: bool = False

    @property
    def centres_covariates(self) -> bool:
        """Whether its level can take up a shift of the covariates."""
        return self.scaled or self.centred

    @property
    def block_pooling(self) -> Pooling:
        """`pooling` for many fleets at once. One fleet keeps its times, and so serves any knots."""
        return "pieces" if self.steps else self.pooling

    def takes_scaling_of(self, other: "Needs") -> bool:
        """Whether it can work with time and covariates as they are scaled for `other`."""
        if other.scaled and not self.scaled:
            return False
        return self.centres_covariates or not other.centres_covariates

    def served_by(self, arrays: FleetArrays, packed_for: "Needs") -> bool:
        """Whether `arrays`, which were packed and checked for another model, serve this one."""
        if not self.takes_scaling_of(packed_for):
            return False
        if self.stopped and not packed_for.stopped:
            return False
        if self.pooling in ("gaps", "system") or packed_for.pooling == "gaps":
            return packed_for.pooling == self.pooling
        if self.pooling == "any":
            return True
        # Several windows from age 0 may be rows of totals, which only a constant rate can take.
        windows = arrays.windows
        if packed_for.pooling == "any" and windows.owner is not None and windows.start is None:
            return False
        if arrays.times is None or packed_for.pooling in (self.pooling, "none"):
            return True
        return packed_for.pooling == "system" and self.pooling == "geometric"
