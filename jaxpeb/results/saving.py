"""A fit as a JSON file. `docs/formats.md` describes it."""

import json
import os
from pathlib import Path
from typing import NamedTuple, get_args

import numpy as np

from jaxpeb._version import __version__
from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.storing import facts_to_json, fleet_from_json, fleet_to_json
from jaxpeb.errors import InputError, check_choice, check_finite
from jaxpeb.estimation.solvers import SolverName
from jaxpeb.files import JsonObject, read_versioned, write_atomically
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.registry import ModelLike, is_built_in, resolve
from jaxpeb.models.signature import same_signature, signature
from jaxpeb.models.specification import Specification

FORMAT = "jaxpeb-fit"
VERSION = 4

# How far the log-likelihood that is computed on loading may lie from the stored one. These round
# numbers leave room for the rounding of another machine or engine, which grows with the sum.
_ABSOLUTE_TOLERANCE = 1e-6
_RELATIVE_TOLERANCE = 1e-8


class Stored(NamedTuple):
    """All that a file holds of a fit."""

    spec: Specification
    fleet: Fleet
    status: str
    loglik: float
    solver: SolverName
    linked: np.ndarray
    covariance: np.ndarray


def write(path: str | os.PathLike[str], fit: Stored) -> None:
    """Store a fit."""
    spec = fit.spec
    links = spec.parameters.links
    own = not spec.model.built_in
    content = {
        "format": FORMAT,
        "version": VERSION,
        "jaxpeb": __version__,
        "model": spec.model.full_name,
        "signature": signature(spec, fit.linked, fit.fleet.stop.max()) if own else None,
        "covariates": spec.coding.given_columns,
        "sites": spec.coding.sites,
        "seasons": spec.coding.seasons,
        "reference": spec.coding.stated,
        "fixed": spec.fixed,
        "solver": fit.solver,
        "status": fit.status,
        "loglik": fit.loglik,
        "parameters": [
            {"name": name, "link": link, "value": value}
            for (name, link), value in zip(links.items(), fit.linked.tolist(), strict=True)
        ],
        "covariance": fit.covariance.tolist(),
        "fleet": fleet_to_json(fit.fleet) | facts_to_json(fit.fleet),
    }
    write_atomically(path, json.dumps(content, allow_nan=False) + "\n")


def read(path: str | os.PathLike[str], model: ModelLike | None) -> Stored:
    """The fit stored at `path`, in any version."""
    content = read_versioned(Path(path), FORMAT, VERSION)
    if content["version"] == 1:
        content |= {"signature": None, "reference": {}, "fixed": {}}
    if content["version"] < 4:
        content |= {"sites": None, "seasons": None}
    try:
        return _parse(content, model)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {str(error).rstrip('.')}.") from error
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"Cannot load {path}: it is damaged ({error!r}).") from error


def _parse(content: JsonObject, model: ModelLike | None) -> Stored:
    name = content["model"]
    if model is None and not is_built_in(name):
        raise InputError(f"its model, {name}, is not built in; pass it as load_fit(path, model)")
    fleet = fleet_from_json(content["fleet"])
    chosen = resolve(name if model is None else model, [fleet])
    choices = (content[key] for key in ("covariates", "reference", "sites", "seasons"))
    coding = Covariates.choose([fleet], *choices)
    links = {entry["name"]: entry["link"] for entry in content["parameters"]}
    if chosen.full_name != name or not _has_links(chosen, coding, links):
        raise InputError(f"it holds {name} with {', '.join(links)}, which is not {chosen.name}")
    fit = Stored(
        spec=Specification(chosen, coding, content["fixed"]),
        fleet=fleet,
        status=check_choice("status", content["status"], ("converged", "boundary")),
        loglik=check_finite("loglik", content["loglik"]),
        solver=check_choice("solver", content["solver"], get_args(SolverName)),
        linked=np.array([check_finite(x["name"], x["value"]) for x in content["parameters"]]),
        covariance=np.array(content["covariance"], float).reshape(len(links), len(links)),
    )
    _check_model(fit, content["signature"])
    return fit


def _has_links(model: FleetModel, coding: Covariates, links: dict[str, str]) -> bool:
    """Whether its parameters have these names and links, in this order."""
    return list(Specification(model, coding).parameters.links.items()) == list(links.items())


def _check_model(fit: Stored, stored: list[float | None] | None) -> None:
    """A name does not say what a model computes, so compute it again."""
    spec = fit.spec
    fleet = fit.fleet
    model = spec.model
    loglik = model.pointwise(fleet, spec.coding, fit.linked[:, None]).sum()
    same = abs(loglik - fit.loglik) <= _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * abs(fit.loglik)
    if same and stored is not None:
        same = same_signature(stored, signature(spec, fit.linked, fleet.stop.max()))
    if not same:
        raise InputError(
            f"it was fitted with other formulas or settings than this {model.name} has. Pass the "
            "model as it was then, as load_fit(path, model), or fit the data again"
        )
