"""The `Model` that users write."""

from dataclasses import dataclass

from jaxpeb.errors import InputError
from jaxpeb.models.parts.baselines import Baseline, PowerLaw
from jaxpeb.models.parts.frailties import Frailty
from jaxpeb.models.parts.repairs import Repair
from jaxpeb.models.parts.spline import Spline


@dataclass(frozen=True)
class Model:
    """System j fails at the rate a_j w(t) exp(g . x_j(t)), with E a = 1 and Var a = delta.

    With n_j failures and W_j expected, the marginal log-likelihood of exact times is
    sum_i [log w(t_i) + g . x(t_i)] + sum_j log E[a^n_j exp(-a W_j)].
    With a `repair` rule, t is the virtual age; without one, repairs are minimal.

    Example:
        >>> import jaxpeb as peb
        >>> peb.Model(peb.PowerLaw(), peb.GammaFrailty()).name
        'power-law+gamma'
    """

    baseline: Baseline
    frailty: Frailty | None = None
    repair: Repair | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.baseline, Baseline):
            raise InputError(f"A model needs a baseline such as PowerLaw(), not {self.baseline!r}.")
        if type(self.baseline) is Spline and self.baseline.knots == ():  # It cannot bend.
            vars(self).update(baseline=PowerLaw())
        if isinstance(self.frailty, Repair) and self.repair is None:  # Model(baseline, rule)
            vars(self).update(frailty=None, repair=self.frailty)
        if not isinstance(self.repair, Repair | None):
            raise InputError(f"Give a repair rule such as KijimaI(), not {self.repair!r}.")
        if not isinstance(self.frailty, Frailty | None):
            raise InputError(f"Give a frailty such as GammaFrailty(), not {self.frailty!r}.")

    @property
    def name(self) -> str:
        """The name that Python, the command line and study files share."""
        return "+".join(part.name for part in (self.baseline, self.frailty, self.repair) if part)
