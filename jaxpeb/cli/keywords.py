"""The options that take one of a few words, under the library's own types.

Typer evaluates annotations when it builds the commands, and these types live in modules that
import JAX, which `--help` must not. So Typer sees plain text, and the library checks the word.
"""

from typing import TYPE_CHECKING

__all__ = [
    "IntervalMethod",
    "PosteriorMethod",
    "Precision",
    "Sampling",
    "Seasons",
    "SolverName",
    "SystemMethod",
]

if TYPE_CHECKING:
    from jaxpeb.data.seasons import Seasons
    from jaxpeb.estimation.local import Precision
    from jaxpeb.estimation.solvers import SolverName
    from jaxpeb.inference.forecasts.systems import PosteriorMethod, SystemMethod
    from jaxpeb.inference.intervals.methods import IntervalMethod
    from jaxpeb.simulation.scenario import Sampling
else:
    IntervalMethod = PosteriorMethod = Precision = Sampling = Seasons = SolverName = (
        SystemMethod
    ) = str
