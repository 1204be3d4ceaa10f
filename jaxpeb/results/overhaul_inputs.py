"""What a decision starts from: the cost of each repair, and the age that the systems have."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxpeb.data.costs import MeanCost, known_costs
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.overhauls import since_overhaul
from jaxpeb.data.text import counted
from jaxpeb.errors import InputError, JaxpebError, check_positive, unknown
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.fitting import fit_one
from jaxpeb.models.registry import resolve

#: One number, the name of a column, or a number for each mode or group.
RepairCost = float | str | Mapping[str, float]

# A likelihood ratio of e^3 is 20 to 1, which Kass and Raftery (1995) call strong evidence.
_CLEAR_GAIN = 3.0


def mean_costs(
    cost: RepairCost, parts: Mapping[str, Fleet], whole: Fleet, column: str
) -> dict[str, MeanCost]:
    """The cost of a repair in each of the `parts`, which are the values of `column`."""
    if isinstance(cost, str):
        costs = {name: MeanCost.of(known_costs(x, cost, whole)) for name, x in parts.items()}
        if not any(each.mean for each in costs.values()):
            raise InputError(f"The repair cost must be above 0, and the mean of {cost} is not.")
        return costs
    if not isinstance(cost, Mapping):
        return dict.fromkeys(parts, MeanCost(check_positive("The repair cost", cost)))
    if not column:
        raise InputError("A cost for each mode or group needs fits by mode or by group.")

    folded = {name.casefold(): name for name in parts}
    costs = {}
    for typed, value in cost.items():
        name = typed if typed in parts else folded.get(str(typed).casefold())
        if name is None:
            raise unknown(column, typed, parts)
        costs[name] = MeanCost(check_positive(f"The repair cost of {name}", value))
    if missing := [name for name in parts if name not in costs]:
        raise InputError(f"Give a repair cost for every {column}, also for {', '.join(missing)}.")
    return costs


class Clock(NamedTuple):
    """Fits on the clock that decides, and what was assumed of the preventive actions.

    Attributes:
        restarted: Whether their ages count from the last action.
        is_doubtful: Whether the data leave `assumption` open, or speak against it.
    """

    fits: Sequence[Fitted]
    restarted: bool = False
    assumption: str = ""
    is_doubtful: bool = False


def clock_of(fits: Sequence[Fitted], actions: int, overhauled: bool | None) -> Clock:
    """Take the log's `actions` as overhauls or as of no effect; for None, as the data prefer.

    A log does not say how thorough an action was. But both readings give a density to the same
    failures, so their likelihoods can be compared.
    """
    if not isinstance(overhauled, bool | None):
        raise InputError(f"overhauled takes True, False or None, not {overhauled!r}.")
    if not actions:
        if overhauled:
            raise InputError(
                "The records have no preventive actions to take as overhauls. Name their codes "
                "with --maintenance-codes (maintenance_codes=)."
            )
        return Clock(fits)
    subject = f"The log has {counted(actions, 'preventive action')}"
    if any(fitted.model.offers.repair for fitted in fits):
        if overhauled is not None:
            raise InputError(
                "A repair rule decides by itself what a preventive action does. To say whether "
                "the actions are overhauls, fit a model without one."
            )
        return Clock(fits, False, f"{subject}, whose effect is that of the model's repair rule.")

    as_nothing = f"{subject}, each taken to leave the age as it was"
    if overhauled is False:
        return Clock(fits, False, f"{as_nothing}, as you asked.")
    try:
        anew = [restarted(fitted) for fitted in fits]
    except JaxpebError as error:
        why = f"ages from the last action cannot be fitted. {error}"
        if overhauled:
            raise InputError(f"The actions cannot be taken as overhauls, since {why}") from None
        return Clock(fits, False, f"{as_nothing}, since {why}", is_doubtful=True)

    as_overhauls = f"{subject}, each taken as an overhaul from which the age counts anew"
    gain = _gain(anew, fits)
    if overhauled and gain > -_CLEAR_GAIN:
        return Clock(anew, True, f"{as_overhauls}, as you asked.")
    if overhauled:
        against = f"But the log-likelihood is {-gain:.1f} higher if they had no effect."
        return Clock(anew, True, f"{as_overhauls}, as you asked. {against}", is_doubtful=True)

    chosen, reading, other = (fits, as_nothing, "were overhauls")
    if gain > 0:
        chosen, reading, other = (anew, as_overhauls, "had no effect")
    assumption = f"{reading}: the log-likelihood is {abs(gain):.1f} higher than if they {other}."
    # Under a constant rate the two readings are the same model.
    is_doubtful = abs(gain) < _CLEAR_GAIN and any(x.model.offers.trend for x in fits)
    if is_doubtful:
        assumption += (
            " That is weak evidence, so say which is true with --overhauled or --not-overhauled "
            "(overhauled=)."
        )
    return Clock(chosen, gain > 0, assumption, is_doubtful)


def restarted(fitted: Fitted) -> Fitted:
    """The same model, fitted to the ages since the last action."""
    if not len(fitted.records.actions.time):
        return fitted
    if fitted.model.offers.common_baseline is None:
        raise InputError(f"{fitted.model.name} gives each system only one life.")
    fleet = since_overhaul(fitted.records)
    spec = fitted.spec
    knots = spec.model.offers.knots
    if knots and knots.ages and knots.ages[-1] >= fleet.stop.max() and spec.model.built_in:
        # No system gets that old now, so the knots go to the quantiles of the new ages.
        without_knots = re.sub(r"\(.*?\)", "", spec.model.full_name)
        spec = spec.under(resolve(without_knots, [fleet]))
    return fit_one(fleet, spec)


def _gain(these: Sequence[Fitted], those: Sequence[Fitted]) -> float:
    """How far the log-likelihood of `these` is the higher. As in AIC, a parameter costs 1."""

    def score(fits: Sequence[Fitted]) -> float:
        return sum(float(x.solution.loglik[0]) - len(x.parameters.free) for x in fits)

    return score(these) - score(those)
