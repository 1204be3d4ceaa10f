"""Models by name. A name is BASELINE[+FRAILTY][+REPAIR], or one of Chen's two."""

import difflib
import itertools
import re
from collections.abc import Sequence

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import InputError
from jaxpeb.models.chen.model import Conjugate2, Conjugate3
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.parts.baselines import Baseline, Constant, LogLinear, PowerLaw
from jaxpeb.models.parts.frailties import GammaFrailty, InverseGaussianFrailty, LognormalFrailty
from jaxpeb.models.parts.model import Model
from jaxpeb.models.parts.piecewise import Piecewise
from jaxpeb.models.parts.repairs import KijimaI, KijimaII, Renewal
from jaxpeb.models.parts.spline import Spline
from jaxpeb.models.proportional.model import Proportional

ModelLike = str | Model | FleetModel

_WITHOUT_SETTINGS = (Constant(), PowerLaw(), LogLinear())
_BASELINES = {x.name: x for x in (*_WITHOUT_SETTINGS, Piecewise(), Spline())}
_FRAILTIES = {x.name: x for x in (GammaFrailty(), LognormalFrailty(), InverseGaussianFrailty())}
_REPAIRS = {x.name: x for x in (KijimaI(), KijimaII(), Renewal())}
_SUGGESTED_WITH_A_REPAIR_RULE = (PowerLaw.name, LogLinear.name)
_KNOTS = re.compile(r"(piecewise|spline)\((.*?)\)")

_PAIRS = itertools.product(_WITHOUT_SETTINGS, (None, *_FRAILTIES.values()))
_BUILT_IN: list[FleetModel] = [
    *(Proportional.of(Model(baseline, frailty)) for baseline, frailty in _PAIRS),
    Conjugate2(),
    Conjugate3(),
]
#: The models with minimal repair and no settings.
MODELS = {model.name: model for model in _BUILT_IN}

_POWER_LAW = " Here that is 'power-law', or 'power-law+gamma' if the systems differ."
_CONSTANT = " Here that is 'constant', or 'constant+gamma' if the systems differ."
#: What to tell someone who uses another program's name for a baseline.
_OTHER_NAMES = {
    **dict.fromkeys(("crowamsaa", "crow", "amsaa", "duane", "plp"), _POWER_LAW),
    **dict.fromkeys(("hpp", "poisson", "exponential"), _CONSTANT),
    "nhpp": " The usual NHPP is 'power-law'; 'log-linear', 'piecewise' and 'spline' are others.",
    "weibull": (
        " A Weibull process is 'power-law'. Weibull times between failures are 'power-law+renewal'."
    ),
}


def resolve(model: ModelLike, fleets: Sequence[Fleet] = ()) -> FleetModel:
    """The engine's form of the model that `model` is or names, with any user's code frozen.

    With `fleets`, it has the knots and the parameters that they call for.
    """
    if isinstance(model, Model):
        model = Proportional.of(model)
    elif not isinstance(model, FleetModel):
        model = _named(str(model))
    if not fleets:
        return model
    maintained = any(len(fleet.actions.time) for fleet in fleets)
    return model.suited_to(fleets, maintained)


def is_built_in(name: str) -> bool:
    """Whether this is the name of a built-in model."""
    try:
        _named(name)
    except InputError:
        return False
    return True


def usual_model(fleet: Fleet) -> str:
    """The default: a power law unless there are only totals, with gamma frailty for a fleet."""
    baseline = "constant" if fleet.layout == "counts" else "power-law"
    return f"{baseline}+gamma" if len(fleet) > 1 else baseline


def _named(given: str) -> FleetModel:
    """The model of this name, where piecewise and spline may have their knots in brackets."""
    name = given.replace(" ", "").lower()
    if name in MODELS:
        return MODELS[name]
    knots = None
    if found := _KNOTS.match(name):
        knots = found[2]
        name = found[1] + name[found.end() :]

    first, *rest = name.split("+")
    frailty = repair = None
    if rest and rest[-1] in _REPAIRS:
        repair = _REPAIRS[rest.pop()]
    if rest and rest[-1] in _FRAILTIES:
        frailty = _FRAILTIES[rest.pop()]
    if rest or first not in _BASELINES:
        raise InputError(
            f"Unknown model {given!r}.{_hint(name)} Valid: {', '.join(_BASELINES)}, then perhaps "
            f"+{', +'.join(_FRAILTIES)}, and then perhaps +{', +'.join(_REPAIRS)}; or "
            "conjugate-2, conjugate-3."
        )

    baseline: Baseline = _BASELINES[first]
    if knots is not None:
        try:
            baseline = _with_knots(first, knots)
        except ValueError as error:
            raise InputError(f"The knots of {given} cannot be used: {error}") from None
    return Proportional.of(Model(baseline, frailty, repair))


def _with_knots(baseline: str, text: str) -> Baseline:
    """From a `text` such as "2,5". A spline's may end in its boundary, as in "2,5;0.1,10"."""
    if baseline == Piecewise.name:
        return Piecewise(_ages(text))
    knots, semicolon, boundary = text.partition(";")
    if not semicolon:
        return Spline(_ages(knots))
    return Spline(_ages(knots) or None, _ages(boundary))


def _ages(text: str) -> list[float]:
    return [float(age) for age in text.split(",")] if text else []


def _hint(name: str) -> str:
    """A sentence on what an unknown name may have meant, or nothing."""
    baseline = re.sub("[-_/]", "", name.partition("+")[0])
    if baseline in _OTHER_NAMES:
        return _OTHER_NAMES[baseline]
    nearest = difflib.get_close_matches(name, _valid_names(), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def _valid_names() -> set[str]:
    names = set(MODELS)
    for baseline in _BASELINES:
        minimal = [baseline, *(f"{baseline}+{frailty}" for frailty in _FRAILTIES)]
        names.update(minimal)
        if baseline in _SUGGESTED_WITH_A_REPAIR_RULE:
            names.update(map("+".join, itertools.product(minimal, _REPAIRS)))
    return names
