"""From a user's choice of model and covariates to the engine's `Specification`."""

from collections.abc import Sequence

from jaxpeb.data.covariates import Covariates, Reference
from jaxpeb.data.fleet import Fleet, check_fleet
from jaxpeb.data.seasons import Seasons
from jaxpeb.models.registry import ModelLike, resolve, usual_model
from jaxpeb.models.specification import Fixed, Specification


def specification_for(
    fleet: Fleet,
    model: ModelLike | None,
    covariates: Sequence[str] | None,
    fixed: Fixed | None,
    reference: Reference | None,
    sites: str | None = None,
    seasons: Seasons | None = None,
) -> Specification:
    """The engine's form of the arguments of `fit`."""
    coding = Covariates.choose([check_fleet(fleet)], covariates, reference, sites, seasons)
    chosen = resolve(usual_model(fleet) if model is None else model, [fleet])
    return Specification(chosen, coding, fixed or {})


def carried_over(spec: Specification, fleet: Fleet) -> Specification:
    """The same choices for other records, whose factors may have other levels."""
    old = spec.coding
    return specification_for(
        fleet, spec.model, old.given_columns, spec.fixed, old.stated, old.sites, old.seasons
    )
