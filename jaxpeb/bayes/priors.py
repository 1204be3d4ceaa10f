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
_VALID = "Valid priors: " + ", ".join(f"{k}({', '.join(v)})" for k, v in FAMILIES.items()) + "."
_CALL = re.compile(r"\s*([\w-]+)\s*\(([^()]*)\)\s*")


class Prior(NamedTuple):
    """One parameter's prior. The family "level" is normal on the working level."""

    family: str
    a: float
    b: float
    text: str


def parse(name: str, text: object, positive: bool) -> Prior:
    """The prior that `text` writes for the parameter `name`, cut at 0 if that is `positive`."""

    def refuse(reason: str) -> InputError:
        return InputError(f"The prior {text!r} for {name} {reason}. {_VALID}")

    call = _CALL.fullmatch(text) if isinstance(text, str) else None
    family = re.sub("[-_]", "", call[1].lower()) if call else ""
    if not call or family not in FAMILIES:
        raise refuse("is not a known prior")
    labels = FAMILIES[family]
    try:
        values = dict(zip(labels, map(float, call[2].split(",")), strict=True))
    except ValueError:
        raise refuse(f"needs plain numbers for {' and '.join(labels)}") from None
    for label, value in values.items():
        if not math.isfinite(value) or (value <= 0 and label in ("shape", "rate", "sd")):
            raise refuse(f"is impossible: its {label} cannot be {value:g}")
    a, b = [*values.values(), 0.0][:2]
    if family == "uniform" and b <= (max(a, 0) if positive else a):
        raise refuse(f"is impossible: high must exceed low{', and 0' * positive}")
    shown = f"{family}({', '.join(f'{value:.10g}' for value in values.values())})"
    if positive and (family == "normal" or (family == "uniform" and a < 0)):
        return Prior(family, max(a, 0) if family == "uniform" else a, b, f"{shown}, cut at 0")
    return Prior(family, a, b, shown)


def log_density(family: str, a: Array, b: Array, x: Array, log_x: Array) -> Array:
    """The prior's log-density at x, less constants."""
    if family == "gamma":
        return (a - 1) * log_x - b * x
    if family == "lognormal":
        return -log_x - ((log_x - a) / b) ** 2 / 2
    if family == "normal":
        return -(((x - a) / b) ** 2) / 2
    if family == "halfnormal":
        return -((x / a) ** 2) / 2
    return -a * x if family == "exponential" else jnp.zeros_like(x)


def is_positive(block: ParameterBlock) -> bool:
    """Whether these parameters cannot be negative."""
    return block.link == "log" or block.bounds[0] == 0


def choose_priors(
    spec: Specification, scaling: Scaling, given: Mapping[str, str] | None
) -> dict[str, Prior]:
    """The `given` priors, and a default for each other free parameter."""
    parameters, defaults = spec.parameters, spec.model.default_priors(spec.coding.terms, scaling)
    if not isinstance(given, Mapping | None):
        raise InputError('Give the priors as a dict, such as {"lambda": "gamma(25, 500)"}.')
    priors = {name: _described(defaults[name], spec, scaling) for name in parameters.free}
    for name, text in (given or {}).items():
        if name in parameters.fixed:
            raise InputError(f"{name} is fixed, so it takes no prior. Give one or the other.")
        if name not in priors:
            raise unknown(f"parameter of {spec.model.name}", name, priors)
        prior = priors[name] = parse(name, text, is_positive(parameters.block_of[name]))
        top = parameters.block_of[name].bounds[1]
        if math.isfinite(top) and (prior.family != "uniform" or prior.b > top):
            raise InputError(
                f"{name} is at most {top:g}, so its prior must be uniform within that."
            )
    return priors


def _described(default: DefaultPrior, spec: Specification, scaling: Scaling) -> Prior:
    family, (centre, sd) = default.family or ("lognormal" if default.log else "normal"), default[:2]
    text = f"{family}({centre + 0.0:.4g}, {sd:.4g})"
    if default.scaled:
        family, unit = "level", math.exp(scaling.log_unit[0])
        centred = " and centred covariates" * bool(spec.coding.terms)
        text += f" with time in units of {unit:.6g}{centred}"
    return Prior(family, centre, sd, f"{text}, the default")
