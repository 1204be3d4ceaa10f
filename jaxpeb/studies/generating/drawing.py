"""What a researcher's generator is given."""

from collections.abc import Callable, Mapping

from numpy.typing import ArrayLike

from jaxpeb.numerics.types import Array
from jaxpeb.simulation.design import Design
from jaxpeb.studies.own_code.randomness import OwnRandomness

#: One level of a key of the truth.
Level = float | str


class Drawing(OwnRandomness):
    """The request for one fleet. Its `rng`, `key` and `random` are apart from the `Replicate`'s.

    Attributes:
        truth: The scenario's value of each key of the study's truth, but for `model`.
        design: The scenario's `Design`, if the study has one.
    """

    def __init__(
        self, words: Array, number: Array, truth: Mapping[str, Level | Array], design: Design | None
    ) -> None:
        systems = design.systems if design else truth.get("systems")
        super().__init__(words, number, systems if isinstance(systems, int) else None)
        self.truth = dict(truth)
        self.design = design


Generator = Callable[[Drawing], Mapping[str, ArrayLike | Mapping[str, ArrayLike]]]
