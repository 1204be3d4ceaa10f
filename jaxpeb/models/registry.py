"""Models by name."""

from jaxpeb.data.fleet import Fleet
from jaxpeb.errors import unknown
from jaxpeb.models.baselines import Constant, LogLinear, PowerLaw
from jaxpeb.models.chen.model import Conjugate2, Conjugate3
from jaxpeb.models.frailties import GammaFrailty, InverseGaussianFrailty, LognormalFrailty
from jaxpeb.models.interface import FleetModel
from jaxpeb.models.model import Model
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
MODELS = {model.name: model for model in _BUILT_IN}

ModelLike = str | Model | FleetModel


def resolve(model: ModelLike) -> FleetModel:
    """The engine's form of the model that `model` is or names, as it is now."""
    if isinstance(model, FleetModel):
        return model
    if isinstance(model, Model):
        return Proportional.of(model)
    name = str(model).replace(" ", "").lower()
    if name not in MODELS:
        raise unknown("model", model, MODELS)
    return MODELS[name]


def usual_model(fleet: Fleet) -> str:
    """The default: a power law unless there are only totals, with gamma frailty for a fleet."""
    return ("constant" if fleet.layout == "counts" else "power-law") + "+gamma" * (len(fleet) > 1)
