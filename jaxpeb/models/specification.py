"""What is fitted: a model, its covariates, and the parameters that are held fixed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from jaxpeb.data.covariates import Covariates
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.sites import check_two_levels, site_index
from jaxpeb.errors import InputError
from jaxpeb.models.interface.fleet_model import FleetModel
from jaxpeb.models.packed.arrays import FleetArrays
from jaxpeb.models.packed.packing import pack
from jaxpeb.models.parameters.derived import Transform
from jaxpeb.models.parameters.named import Link, Parameters
from jaxpeb.models.parameters.outer import Dispersion, Outer

#: Natural values, in the user's units, by the name of the parameter.
Fixed = Mapping[str, float]


@dataclass(frozen=True)
class Specification:
    """A model with its covariates and its fixed values.

    Attributes:
        model: It gets a factor for each site if `coding` has sites, and otherwise has none.
        coding: How the fleet's columns become the terms that have effects.
        fixed: They are checked, and put in the order of the parameters.
    """

    model: FleetModel
    coding: Covariates = field(default_factory=Covariates)
    fixed: Fixed = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.model.with_sites(self.coding.sites is not None))
        given = self.fixed
        if not isinstance(given, Mapping):
            raise InputError(f'fixed takes a dict such as {{"beta": 1}}, not {given!r}.')
        every = self.model.parameters(self.coding.terms)
        for name, value in given.items():
            every.link_value(name, value)  # It raises on an unknown name or an impossible value.
        ordered = {name: float(given[name]) for name in every.links if name in given}
        object.__setattr__(self, "fixed", ordered)

    @cached_property
    def parameters(self) -> Parameters:
        """The parameters by name."""
        return replace(self.model.parameters(self.coding.terms), fixed=self.fixed)

    @property
    def dispersion(self) -> Dispersion | None:
        """The model's dispersion, if it is estimated."""
        dispersion = self.model.dispersion
        return dispersion if dispersion and dispersion.name not in self.fixed else None

    @property
    def dispersions(self) -> list[Dispersion]:
        """That, and then the sites', as far as they are estimated."""
        return [x for x in self.model.dispersions if x.name not in self.fixed]

    @cached_property
    def outers(self) -> list[Outer]:
        """The outer parameters that are estimated."""
        return self.model.outer_parameters(self.parameters)

    @cached_property
    def links(self) -> dict[str, Link]:
        """The links of the parameters, and then of the derived quantities."""
        return self.parameters.links | self.model.derived.links

    @cached_property
    def transforms(self) -> dict[str, Transform]:
        """The reported quantities that depend on one parameter each."""
        return self.model.derived.transforms(self.coding.terms)

    @cached_property
    def reported(self) -> tuple[str, ...]:
        """Everything that a fit reports, in order: rate ratios come last."""
        effects = set(self.coding.terms)
        of_others = [name for name, form in self.transforms.items() if form.source not in effects]
        names = [*self.parameters.links, *of_others, *self.links, *self.transforms]
        return tuple(dict.fromkeys(names))  # Each keeps its first place.

    @property
    def restrictions(self) -> str:
        """The fixed values in words, such as "beta = 1"."""
        return ", ".join(f"{name} = {value:.10g}" for name, value in self.fixed.items())

    @property
    def notes(self) -> list[str]:
        """What a reader must know besides the estimates: knots, reference levels, fixed values."""
        notes = []
        knots = self.model.offers.knots
        if knots and knots.texts:
            notes.append(f"Knots: {', '.join(knots.texts)}")
        if levels := [f"{name} = {level}" for name, level in self.coding.reference.items()]:
            heading = "Reference levels" if len(self.coding.levels) > 1 else "Reference level"
            notes.append(f"{heading}: {', '.join(levels)}")
        if self.coding.sites:
            notes.append(f"Sites: {self.coding.sites}")
        if self.fixed:
            notes.append(f"Fixed: {self.restrictions}")
        return notes

    @property
    def label(self) -> str:
        """A short name that tells it from other specifications of the same records."""
        label = self.model.full_name
        if self.coding.columns:
            label += f" with {', '.join(self.coding.columns)}"
        if self.coding.sites:
            label += f", sites {self.coding.sites}"
        if self.fixed:
            label += f" at {self.restrictions}"
        return label

    def under(self, model: FleetModel, *freed: str) -> "Specification":
        """The same for another model, with the fixed values that it shares, but those `freed`."""
        names = Specification(model, self.coding).parameters.links
        kept = {name: x for name, x in self.fixed.items() if name in names and name not in freed}
        return Specification(model, self.coding, kept)

    def pack(self, fleet: Fleet) -> FleetArrays:
        """`fleet` as a block of one lane, if the model can describe it."""
        self.model.check(fleet, self.coding.terms)
        self.coding.check(fleet)
        if self.coding.sites:
            check_two_levels(site_index(fleet, self.coding.sites).of_system, self.coding.sites)
        return pack(fleet, self.coding, self.model.needs)
