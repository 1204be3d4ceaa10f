"""The `Model` that users write."""

from dataclasses import dataclass

from jaxpeb.errors import InputError
from jaxpeb.models.baselines import Baseline
from jaxpeb.models.frailties import Frailty


@dataclass(frozen=True)
class Model:
    """System j fails at the rate a_j w(t) exp(g . x_j(t)), with E a = 1 and Var a = delta.

    With n_j failures and W_j expected, the marginal log-likelihood of exact times is
    sum_i [log w(t_i) + g . x(t_i)] + sum_j log E[a^n_j exp(-a W_j)].

    Example:
        >>> import jaxpeb as peb
        >>> peb.Model(peb.PowerLaw(), peb.GammaFrailty()).name
        'power-law+gamma'
    """

    baseline: Baseline
    frailty: Frailty | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.baseline, Baseline):
            raise InputError(f"A model needs a baseline such as PowerLaw(), not {self.baseline!r}.")
        if not isinstance(self.frailty, Frailty | None):
            raise InputError(f"Give a frailty such as GammaFrailty(), not {self.frailty!r}.")

    @property
    def name(self) -> str:
        """The name that Python, the command line and study files share."""
        return self.baseline.name + (f"+{self.frailty.name}" if self.frailty else "")
