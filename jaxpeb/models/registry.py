"""Models by name."""

import difflib
import re
from collections.abc import Sequence

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.chen.model import Conjugate2, Conjugate3
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.parts.baselines import Constant, LogLinear, PowerLaw
from jaxpeb.models.parts.frailties import GammaFrailty, InverseGaussianFrailty, LognormalFrailty
from jaxpeb.models.parts.model import Model
from jaxpeb.models.parts.piecewise import Piecewise
from jaxpeb.models.parts.repairs import KijimaI, KijimaII, Renewal
from jaxpeb.models.proportional.model import Proportional

_BUILT_IN: list[FleetModel] = [
    *(
        Proportional.of(Model(baseline, frailty))
        for baseline in (Constant(), PowerLaw(), LogLinear())
        for frailty in (None, GammaFrailty(), LognormalFrailty(), InverseGaussianFrailty())
    ),
    Conjugate2(),
    Conjugate3(),
]
#: The models with minimal repair and no settings.
MODELS = {model.name: model for model in _BUILT_IN}

ModelLike = str | Model | FleetModel

_BASELINES = {x.name: x for x in (Constant(), PowerLaw(), LogLinear(), Piecewise())}
_FRAILTIES = {x.name: x for x in (GammaFrailty(), LognormalFrailty(), InverseGaussianFrailty())}
_REPAIRS = {x.name: x for x in (KijimaI(), KijimaII(), Renewal())}
_POWER_LAW = " Here that is 'power-law', or 'power-law+gamma' if the systems differ."
_CONSTANT = " Here that is 'constant', or 'constant+gamma' if the systems differ."
_OTHER_NAMES = {
    **dict.fromkeys(("crowamsaa", "crow", "amsaa", "duane", "plp"), _POWER_LAW),
    **dict.fromkeys(("hpp", "poisson", "exponential"), _CONSTANT),
    "nhpp": " The usual NHPP is 'power-law'; 'log-linear' and 'piecewise' are others.",
    "weibull": (
        " A Weibull process is 'power-law'. Weibull times between failures are 'power-law+renewal'."
    ),
}
_KNOTS = re.compile(r"piecewise\((.*?)\)")


def resolve(model: ModelLike, fleets: Sequence[Fleet] = ()) -> FleetModel:
    """The engine's form of the model that `model` is or names, as it is now.

    With `fleets`, it has the knots and the parameters that they call for.
    """
    if not isinstance(model, FleetModel):
        model = Proportional.of(model) if isinstance(model, Model) else _named(str(model))
    maintained = any(len(fleet.actions.time) for fleet in fleets)
    return model.suited_to(fleets, maintained) if fleets else model


def is_built_in(name: str) -> bool:
    """Whether this is the name of a built-in model."""
    try:
        return _named(name) is not None
    except InputError:
        return False


def _named(given: str) -> FleetModel:
    """BASELINE[+FRAILTY][+REPAIR], where piecewise may have its knots in brackets."""
    name, knots = given.replace(" ", "").lower(), None
    if name in MODELS:
        return MODELS[name]
    if found := _KNOTS.match(name):
        name, knots = "piecewise" + name[found.end() :], found[1].split(",")
    first, *rest = name.split("+")
    repair = _REPAIRS[rest.pop()] if rest and rest[-1] in _REPAIRS else None
    if first not in _BASELINES or len(rest) > 1 or not set(rest) <= set(_FRAILTIES):
        starts = [
            x + frailty for x in _BASELINES for frailty in ("", *(f"+{k}" for k in _FRAILTIES))
        ]
        near = [*starts, *MODELS, *(f"{x}+{k}" for x in starts[4:12] for k in _REPAIRS)]
        hint = "".join(f" Did you mean {x!r}?" for x in difflib.get_close_matches(name, near, n=1))
        hint = _OTHER_NAMES.get(re.sub("[-_/]", "", first), hint)
        raise InputError(
            f"Unknown model {given!r}.{hint} Valid: {', '.join(_BASELINES)}, then perhaps "
            f"+{', +'.join(_FRAILTIES)}, and then perhaps +{', +'.join(_REPAIRS)}; or "
            "conjugate-2, conjugate-3."
        )
    try:
        baseline = Piecewise(list(map(float, knots))) if knots else _BASELINES[first]
    except ValueError as error:
        raise InputError(f"The knots of {given} cannot be used: {error}") from None
    return Proportional.of(Model(baseline, _FRAILTIES[rest[0]] if rest else None, repair))


def usual_model(fleet: Fleet) -> str:
    """The default: a power law unless there are only totals, with gamma frailty for a fleet."""
    return ("constant" if fleet.layout == "counts" else "power-law") + "+gamma" * (len(fleet) > 1)
