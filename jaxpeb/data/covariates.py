"""Turn named columns into the terms of a regression: text columns become factors."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxpeb.data.design_matrix import DesignMatrix
from jaxpeb.data.fleet import Fleet
from jaxpeb.data.seasons import SEASON, SEASON_NAMES, Seasons, check_seasons, with_seasons
from jaxpeb.data.sites import site_index
from jaxpeb.data.text import level_label
from jaxpeb.errors import InputError, check_finite, unknown

MOST_TERMS = 1000  # Each Newton step inverts a matrix of this order, in about a tenth of a second.

#: For each column that is to be a factor, the level against which the others are measured.
Reference = Mapping[str, str | float]


@dataclass(frozen=True)
class Covariates:
    """How columns become terms.

    Attributes:
        columns: The chosen columns.
        levels: Each factor's levels: the reference, and then the others in order.
        stated: The references that the user chose; any other is the first level in order.
        sites: The column that gives each system's site, which has a random factor and no term.
        seasons: If given, `columns` ends with a factor for them, which `prepared` adds to a fleet.
    """

    columns: tuple[str, ...] = ()
    levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    stated: dict[str, str] = field(default_factory=dict)
    sites: str | None = None
    seasons: Seasons | None = None

    @classmethod
    def choose(
        cls,
        fleets: Sequence[Fleet],
        columns: Sequence[str] | str | None,
        reference: Reference | None = None,
        sites: str | None = None,
        seasons: str | None = None,
    ) -> "Covariates":
        """The coding of `columns` that serves those of `fleets` that have them."""
        names = _column_names(fleets[0], columns)
        wanted = _references(fleets[0], (*names, SEASON) if seasons else names, reference)
        having = [f for f in fleets if all(name in f.columns for name in names)] or fleets[:1]
        levels = {}
        for name in names:
            values = [_column(fleet, name, name in wanted) for fleet in having]
            if name in wanted or any(column.dtype == object for column in values):
                levels[name] = _levels(name, values, wanted.get(name))
        kind = None if seasons is None else check_seasons("seasons", seasons)
        if kind:
            levels[SEASON] = _season_levels(fleets[0], kind, names, wanted.get(SEASON))
            names = (*names, SEASON)
        stated = {name: levels[name][0] for name in wanted}
        chosen = cls(names, levels, stated, seasons=kind)
        if len(chosen.terms) > MOST_TERMS:
            named = ", ".join(names[:10])
            if len(names) > 10:
                named += ", ..."
            raise InputError(
                f"The covariates {named} make "
                f"{len(chosen.terms):,} effects, and the limit is {MOST_TERMS:,}. A factor has one "
                "effect for each level but its reference."
            )
        return chosen.with_sites(spelling(fleets[0], sites) if isinstance(sites, str) else sites)

    def with_sites(self, sites: str | None) -> "Covariates":
        """The same terms with this column of sites, or with None without any."""
        if not isinstance(sites, str | None):
            raise InputError(f'sites takes the name of a column, such as "farm", not {sites!r}.')
        if sites in self.columns:
            raise InputError(
                f"{sites} is both the sites and a covariate, whose effects would leave the sites "
                "nothing to explain. Give it as one or the other."
            )
        return replace(self, sites=sites)

    def prepared(self, fleet: Fleet) -> Fleet:
        """`fleet` with its windows cut at any seasons. A simulated copy of it has them already."""
        if self.seasons is None or (fleet.calendar is None and SEASON in fleet.columns):
            return fleet
        return with_seasons(fleet, self.seasons)

    @property
    def given_columns(self) -> tuple[str, ...]:
        """The `columns` that the user named, which those of the seasons are not."""
        return self.columns[:-1] if self.seasons else self.columns

    @property
    def used_columns(self) -> tuple[str, ...]:
        """Those of the terms, and that of any sites."""
        return (*self.columns, self.sites) if self.sites else self.columns

    def site_of_each(self, fleet: Fleet) -> np.ndarray | None:
        """Each system's site, counted from 0 in the order of their names; None without sites."""
        return site_index(fleet, self.sites).of_system if self.sites else None

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """One name for each effect: a numeric column's own, or `column[level]`."""
        return tuple(term for name in self.columns for term in self.terms_of(name))

    @property
    def reference(self) -> dict[str, str]:
        """Each factor's reference level."""
        return {name: levels[0] for name, levels in self.levels.items()}

    def terms_of(self, name: str) -> list[str]:
        """The terms of one column."""
        return [f"{name}[{x}]" for x in self.levels[name][1:]] if name in self.levels else [name]

    def subset(self, names: Sequence[str] | str | None) -> "Covariates":
        """The coding of those of its columns, or single terms, that `names` lists."""
        if isinstance(names, str):
            names = [names]
        columns = tuple(dict.fromkeys(names or ()))
        for name in columns:
            if name not in self.columns and name not in self.terms:
                raise unknown("covariate", name, self.columns)
        levels = {name: x for name, x in self.levels.items() if name in columns}
        stated = {name: x for name, x in self.stated.items() if name in columns}
        return Covariates(columns, levels, stated, self.sites)

    def check(self, fleet: Fleet) -> None:
        """Raise an `InputError` unless `fleet` has every column in usable form."""
        for name in self.columns:
            _column(fleet, name, name in self.stated)

    def matrix(self, fleet: Fleet) -> DesignMatrix:
        """The terms in each window of `fleet`."""
        self.check(fleet)
        return self.encode(fleet.columns, len(fleet.owner))

    def encode(self, values: Mapping[str, np.ndarray], windows: int) -> DesignMatrix:
        """The terms for one array of `values` in each column."""
        dense = {}
        codes = []
        factors = []
        first = 0
        for name in self.columns:
            terms = range(first, first + len(self.terms_of(name)))
            if name in self.levels:
                # The reference has no term, so it takes the position after the last.
                term_of_level = np.array([len(self.terms), *terms])
                codes.append(term_of_level[self.level_of(name, values[name])])
                factors.append(terms)
            else:
                dense[first] = values[name]
            first = terms.stop
        return DesignMatrix(
            numbers=np.array(list(dense.values()), float).reshape(len(dense), windows),
            dense=tuple(dense),
            codes=np.array(codes, np.int32).reshape(len(codes), windows),
            factors=tuple(factors),
            size=first,
        )

    def level_of(self, name: str, column: np.ndarray) -> np.ndarray:
        """The position of each value among the levels of this factor."""
        cells = column.tolist()
        places = {level: i for i, level in enumerate(self.levels[name])}
        found = {value: places[_match(name, value, places)] for value in set(cells)}
        return np.fromiter(map(found.__getitem__, cells), np.intp, len(cells))

    def given_terms(self, given: Mapping[str, object]) -> np.ndarray:
        """Each term's value where its column is `given`, and NaN for the others."""
        if not isinstance(given, Mapping):
            raise InputError("Give the future covariates as a dict, such as {'hot': 1}.")
        values: dict[str, float] = {}
        for name, value in given.items():
            if name not in self.columns:
                raise unknown("covariate", name, self.columns)
            if name in self.levels:
                chosen = f"{name}[{_match(name, value, self.levels[name])}]"
                values |= {term: term == chosen for term in self.terms_of(name)}
            else:
                values[name] = check_finite(name, value)
        return np.array([values.get(term, np.nan) for term in self.terms], float)


def spelling(fleet: Fleet, name: str) -> str:
    """The column's own spelling of `name`, whatever its letter case."""
    if name in fleet.columns:
        return name
    known = {*fleet.columns, *fleet.faults}
    alike = [column for column in known if column.casefold() == str(name).strip().casefold()]
    return alike[0] if len(alike) == 1 else name


def _column_names(fleet: Fleet, columns: Sequence[str] | str | None) -> tuple[str, ...]:
    if columns is None:
        return ()
    if not isinstance(columns, Iterable):
        raise InputError(f"covariates takes a list of column names, not {columns!r}.")
    if isinstance(columns, str):
        columns = [columns]
    names = tuple(spelling(fleet, name) for name in columns)
    if len(set(names)) < len(names):
        raise InputError(f"A covariate is named twice in {', '.join(names)}; name each once.")
    return names


def _references(fleet: Fleet, names: Sequence[str], given: Reference | None) -> Reference:
    if not isinstance(given, Mapping | None):
        raise InputError(f'reference takes a dict such as {{"site": "B"}}, not {given!r}.')
    wanted = {spelling(fleet, name): level for name, level in (given or {}).items()}
    for name in wanted:
        if name not in names:
            raise InputError(
                f"reference names {name!r}, which is not among the covariates "
                f"({', '.join(names) or 'there are none'}). Add it to them."
            )
    return wanted


def _levels(name: str, columns: Sequence[np.ndarray], reference: object) -> tuple[str, ...]:
    distinct = set()
    for column in columns:
        distinct.update(column.tolist())
    numeric = all(column.dtype != object for column in columns)
    in_order = sorted(distinct, key=None if numeric else level_label)
    levels = list(dict.fromkeys(map(level_label, in_order)))
    if len(levels) == 1:
        raise InputError(
            f"The covariate {name!r} is {levels[0]!r} everywhere, so its effect cannot be "
            "identified. Leave it out."
        )
    first = levels[0] if reference is None else _match(name, reference, levels)
    return (first, *(level for level in levels if level != first))


def _season_levels(
    fleet: Fleet, seasons: Seasons, names: Sequence[str], reference: object
) -> tuple[str, ...]:
    """The seasons in the order of the year, with the `reference` first."""
    if SEASON in names:
        raise InputError(f"The covariate {SEASON!r} has the name of the seasons. Rename it.")
    cut = with_seasons(fleet, seasons)
    failed = set(cut.columns[SEASON][cut.counts > 0])
    levels = SEASON_NAMES[seasons]
    if missing := [name for name in levels if name not in failed]:
        advice = "Fit quarters instead" if seasons == "month" else "Fit without seasons"
        raise InputError(
            f"The records have no failure in {', '.join(missing)}, so the seasons cannot all get a "
            f"factor. {advice}."
        )
    first = levels[0] if reference is None else _match(SEASON, reference, levels)
    return (first, *(level for level in levels if level != first))


def _match(name: str, value: object, levels: Iterable[str]) -> str:
    """The level that `value` means: 2017, 2017.0 and "2017" are one."""
    spellings = [str(value), level_label(value)]
    with contextlib.suppress(ValueError):
        spellings.append(level_label(float(str(value))))
    for text in spellings:
        if text in levels:
            return text
    raise unknown(f"level of {name}", str(value), levels)


def _column(fleet: Fleet, name: str, as_factor: bool) -> np.ndarray:
    if name in fleet.faults and not (as_factor and name in fleet.columns):
        raise InputError(fleet.faults[name])
    if name not in fleet.columns:
        raise unknown("covariate", name, fleet.columns)
    return fleet.columns[name]
