"""Priors by name. The text is parsed, and never evaluated."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp

from jaxpeb.errors import InputError, unknown
from jaxpeb.models.interface.fleet_model import DefaultPrior
from jaxpeb.models.packed.arrays import Scaling
from jaxpeb.models.parameters.named import ParameterBlock
from jaxpeb.models.specification import Specification
from jaxpeb.numerics.types import Array

FAMILIES = {
    "gamma": ("shape", "rate"),
    "normal": ("mean", "sd"),
    "lognormal": ("mu", "sd"),
    "uniform": ("low", "high"),
    "halfnormal": ("sd",),
    "exponential": ("rate",),
}
_POSITIVE_ARGUMENTS = ("shape", "rate", "sd")
_CALL = re.compile(r"\s*(?P<family>[\w-]+)\s*\((?P<arguments>[^()]*)\)\s*")


class Prior(NamedTuple):
    """One parameter's prior.

    Attributes:
        family: One of `FAMILIES`; or "level", which is normal on the working level; or "fixed",
            for a parameter whose linked value is `a`.
        a, b: The family's arguments, in order. `b` is 0 where it has only one.
        text: How it is shown to the user.
    """

    family: str
    a: float
    b: float
    text: str


def parse(name: str, text: object, positive: bool) -> Prior:
    """The prior that `text` writes for the parameter `name`, cut at 0 if that is `positive`."""
    family, numbers = _read_call(name, text)
    shown = ", ".join(f"{number:.10g}" for number in numbers)
    a = numbers[0]
    b = numbers[1] if len(numbers) > 1 else 0.0

    cut = positive and family == "normal"
    if family == "uniform":
        if positive and a < 0:
            a = 0
            cut = True
        if b <= a:
            limits = "low, and 0" if positive else "low"
            raise _refusal(name, text, f"is impossible: high must exceed {limits}")
    if cut:
        return Prior(family, a, b, f"{family}({shown}), cut at 0")
    return Prior(family, a, b, f"{family}({shown})")


def _read_call(name: str, text: object) -> tuple[str, list[float]]:
    """The family and the checked numbers of a text such as "gamma(25, 500)"."""
    call = _CALL.fullmatch(text) if isinstance(text, str) else None
    family = re.sub("[-_]", "", call["family"].lower()) if call else ""
    if not call or family not in FAMILIES:
        raise _refusal(name, text, "is not a known prior")
    labels = FAMILIES[family]
    try:
        numbers = dict(zip(labels, map(float, call["arguments"].split(",")), strict=True))
    except ValueError:
        raise _refusal(name, text, f"needs plain numbers for {' and '.join(labels)}") from None
    for label, number in numbers.items():
        if not math.isfinite(number) or (number <= 0 and label in _POSITIVE_ARGUMENTS):
            raise _refusal(name, text, f"is impossible: its {label} cannot be {number:g}")
    return family, list(numbers.values())


def _refusal(name: str, text: object, reason: str) -> InputError:
    valid = ", ".join(f"{family}({', '.join(labels)})" for family, labels in FAMILIES.items())
    return InputError(f"The prior {text!r} for {name} {reason}. Valid priors: {valid}.")


def log_density(family: str, a: Array, b: Array, x: Array, log_x: Array) -> Array:
    """The log-density at x of a `Prior`, less constants. Only gamma and lognormal read `log_x`."""
    if family == "gamma":
        return (a - 1) * log_x - b * x
    if family == "lognormal":
        return -log_x - ((log_x - a) / b) ** 2 / 2
    if family == "normal":
        return -(((x - a) / b) ** 2) / 2
    if family == "halfnormal":
        return -((x / a) ** 2) / 2
    if family == "exponential":
        return -a * x
    return jnp.zeros_like(x)


def is_positive(block: ParameterBlock) -> bool:
    """Whether these parameters cannot be negative."""
    lower, _ = block.bounds
    return block.link == "log" or lower == 0


def choose_priors(
    spec: Specification, scaling: Scaling, given: Mapping[str, str] | None
) -> dict[str, Prior]:
    """For each free parameter in order, its `given` prior or else the model's default."""
    parameters = spec.parameters
    defaults = spec.model.default_priors(spec.coding.terms, scaling)
    if not isinstance(given, Mapping | None):
        raise InputError('Give the priors as a dict, such as {"lambda": "gamma(25, 500)"}.')
    priors = {name: _from_default(defaults[name], spec, scaling) for name in parameters.free}
    for name, text in (given or {}).items():
        if name in parameters.fixed:
            raise InputError(f"{name} is fixed, so it takes no prior. Give one or the other.")
        if name not in priors:
            raise unknown(f"parameter of {spec.model.name}", name, priors)
        priors[name] = _from_text(name, text, parameters.block_of[name])
    return priors


def _from_text(name: str, text: str, block: ParameterBlock) -> Prior:
    prior = parse(name, text, is_positive(block))
    _, upper = block.bounds
    if math.isfinite(upper) and (prior.family != "uniform" or prior.b > upper):
        raise InputError(f"{name} is at most {upper:g}, so its prior must be uniform within that.")
    return prior


def _from_default(default: DefaultPrior, spec: Specification, scaling: Scaling) -> Prior:
    family = default.family
    if not family:
        family = "lognormal" if default.log else "normal"
    centre = default.centre + 0.0  # so that a negative zero is shown as 0
    text = f"{family}({centre:.4g}, {default.sd:.4g})"
    if default.scaled:
        family = "level"
        text += f" with time in units of {math.exp(scaling.log_unit[0]):.6g}"
        if spec.coding.terms:
            text += " and centred covariates"
    return Prior(family, default.centre, default.sd, f"{text}, the default")
