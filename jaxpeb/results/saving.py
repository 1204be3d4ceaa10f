"""A fit, or those of each mode or group, as a JSON file. `docs/formats.md` describes both."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, get_args

import numpy as np

from jaxpeb._version import __version__
from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.storing import facts_to_json, fleet_from_json, fleet_to_json
from jaxpeb.errors import InputError, NoEstimateError, check_choice, check_finite
from jaxpeb.estimation.solvers import SolverName
from jaxpeb.files import JsonObject, read_versioned, write_atomically
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.registry import ModelLike, is_built_in, resolve
from jaxpeb.models.signature import same_signature, signature
from jaxpeb.models.specification import Specification

FORMAT = "jaxpeb-fit"
VERSION = 4
PARTS_FORMAT = "jaxpeb-fits"
PARTS_VERSION = 1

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


class StoredParts(NamedTuple):
    """All that a file holds of the fits of modes or groups. `spec` is that of the whole `fleet`."""

    column: str
    by_mode: bool
    spec: Specification
    fleet: Fleet
    fits: dict[str, Stored]
    failed: dict[str, NoEstimateError]


def write(path: str | os.PathLike[str], stored: Stored | StoredParts) -> None:
    """Store a fit, or several."""
    content = _fit_to_json(stored) if isinstance(stored, Stored) else _parts_to_json(stored)
    write_atomically(path, json.dumps(content, allow_nan=False) + "\n")


def read(path: str | os.PathLike[str], model: ModelLike | None) -> Stored | StoredParts:
    """What is stored at `path`, in either format and any version."""
    if _holds_parts(Path(path)):
        content = read_versioned(Path(path), PARTS_FORMAT, PARTS_VERSION)
        with naming(path):
            return _parse_parts(content, model)
    content = read_versioned(Path(path), FORMAT, VERSION)
    with naming(path):
        return _parse(content, model)


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever goes wrong with a file's content into an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot load {path}: {str(error).rstrip('.')}.") from error
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"Cannot load {path}: it is damaged ({error!r}).") from error


def _holds_parts(path: Path) -> bool:
    """Whether the file is of `PARTS_FORMAT`. `read_versioned` reports any fault of it."""
    with contextlib.suppress(OSError, ValueError, RecursionError, AttributeError):
        text = path.read_bytes()
        # The search spares a large single fit from being parsed twice.
        return PARTS_FORMAT.encode() in text and json.loads(text).get("format") == PARTS_FORMAT
    return False


def _choices_to_json(spec: Specification) -> JsonObject:
    return {
        "model": spec.model.full_name,
        "covariates": spec.coding.given_columns,
        "sites": spec.coding.sites,
        "seasons": spec.coding.seasons,
        "reference": spec.coding.stated,
        "fixed": spec.fixed,
    }


def _fit_to_json(fit: Stored) -> JsonObject:
    spec = fit.spec
    links = spec.parameters.links
    own = not spec.model.built_in
    return {
        "format": FORMAT,
        "version": VERSION,
        "jaxpeb": __version__,
        **_choices_to_json(spec),
        "signature": signature(spec, fit.linked, fit.fleet.stop.max()) if own else None,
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


def _parts_to_json(parts: StoredParts) -> JsonObject:
    failed = parts.failed.items()
    return {
        "format": PARTS_FORMAT,
        "version": PARTS_VERSION,
        "jaxpeb": __version__,
        "column": parts.column,
        "by": "mode" if parts.by_mode else "group",
        **_choices_to_json(parts.spec),
        "fits": {name: _fit_to_json(fit) for name, fit in parts.fits.items()},
        "failed": {name: {"status": x.status, "message": str(x)} for name, x in failed},
        "fleet": fleet_to_json(parts.fleet) | facts_to_json(parts.fleet),
    }


def _parse_choices(
    content: JsonObject, model: ModelLike | None
) -> tuple[Fleet, FleetModel, Covariates]:
    name = content["model"]
    if model is None and not is_built_in(name):
        raise InputError(f"its model, {name}, is not built in; pass it as load_fit(path, model)")
    fleet = fleet_from_json(content["fleet"])
    chosen = resolve(name if model is None else model, [fleet])
    choices = (content[key] for key in ("covariates", "reference", "sites", "seasons"))
    return fleet, chosen, Covariates.choose([fleet], *choices)


def _parse_parts(content: JsonObject, model: ModelLike | None) -> StoredParts:
    fleet, chosen, coding = _parse_choices(content, model)
    if model is not None:
        model = chosen  # It has any knots that the whole fleet placed.
    if any(fit["version"] not in range(1, VERSION + 1) for fit in content["fits"].values()):
        raise InputError("its fits have a newer format than this jaxpeb reads. Upgrade jaxpeb")
    failed = content["failed"].items()
    return StoredParts(
        column=content["column"],
        by_mode=check_choice("kind of part", content["by"], ("mode", "group")) == "mode",
        spec=Specification(chosen, coding, content["fixed"]),
        fleet=fleet,
        fits={name: _parse(fit, model) for name, fit in content["fits"].items()},
        failed={name: NoEstimateError(x["message"], x["status"]) for name, x in failed},
    )


def _parse(content: JsonObject, model: ModelLike | None) -> Stored:
    if content["version"] == 1:
        content |= {"signature": None, "reference": {}, "fixed": {}}
    if content["version"] < 4:
        content |= {"sites": None, "seasons": None}
    name = content["model"]
    fleet, chosen, coding = _parse_choices(content, model)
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
