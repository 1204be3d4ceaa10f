"""Quantities that a fit reports besides its parameters, such as an MTBF or a rate ratio."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpeb.models.parameters.named import Link
from jaxpeb.numerics.calculus.autodiff import Params, Vector

#: For each quantity, its natural (2, fleets) lower and upper limits.
Limits = dict[str, np.ndarray]


class Transform(NamedTuple):
    """A quantity that is a monotone function of one parameter, and so takes its limits from it.

    Attributes:
        source: The name of that parameter.
        function: Its natural value -> the quantity, and the absolute value of the derivative.
    """

    source: str
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Derived:
    """What a model reports besides its parameters. This class reports nothing."""

    @property
    def links(self) -> dict[str, Link]:
        """The name and link of each quantity that `values` gives."""
        return {}

    def values(self, linked: Vector) -> Params:
        """The linked quantities, each shaped (lanes,), from the linked parameters.

        They depend on no effect, so the effects may be left out of `linked`.
        """
        return ()

    def transforms(self, terms: Sequence[str]) -> dict[str, Transform]:
        """The quantities that depend on one parameter each, for a fit with these effects."""
        return {}

    def widen(self, limits: Limits) -> None:
        """Set to infinity each limit that a parameter's own limit makes infinite."""
