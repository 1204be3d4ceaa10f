"""What the covariates do, and which site or make a system has, in words."""

import numpy as np

from jaxpeb.data.fleet import last_windows
from jaxpeb.results.fit import Fit, specification_of
from jaxpeb.results.tables import Table, as_rows, number

_MOST_NAMED, _MOST_COLUMNS = 3, 10
_MOST_TRAITS, _MOST_VALUES = 3, 50  # A column with more values is an id or free text.


def effect_findings(result: Fit, summary: Table, level: float) -> list[tuple[str, str]]:
    """For each covariate, a headline and its evidence. Those with a clear effect come first."""
    coding, rows = specification_of(result).coding, {x["parameter"]: x for x in as_rows(summary)}
    found = []
    for name in coding.columns:
        terms = [term for term in coding.terms_of(name) if term not in result.fixed]
        if terms:
            effects = {term[len(name) + 1 : -1]: rows[term] for term in terms}
            found.append(_finding(name, coding.reference.get(name), effects, f"{level * 100:g}%"))
    found.sort(key=lambda x: not x[0])
    rest = len(found) - _MOST_COLUMNS
    more = [(f"There are {rest:,} more covariates.", "The table has them.")] * (rest > 0)
    return [x[1:] for x in found[:_MOST_COLUMNS]] + more


def traits(result: Fit) -> dict[str, np.ndarray]:
    """Each system's value in a few columns such as site and make: factors, then other text."""
    fleet, factors = result.fleet, specification_of(result).coding.levels
    last = {name: column[last_windows(fleet)] for name, column in fleet.columns.items()}
    others = (
        name
        for name, x in last.items()
        if x.dtype == object
        and (fleet.columns[name] == x[fleet.owner]).all()
        and 1 < len(set(x)) <= min(_MOST_VALUES, len(x) - 1)
    )
    return {name: last[name] for name in list(dict.fromkeys([*factors, *others]))[:_MOST_TRAITS]}


def _finding(
    name: str, reference: str | None, effects: dict[str, dict], percent: str
) -> tuple[bool, str, str]:
    def sure(row: dict) -> float:
        """How far its interval lies from no effect."""
        return max(row["lower"], -row["upper"])

    def said(value: str) -> tuple[str, str]:
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp(
                [effects[value][k] for k in ("estimate", "lower", "upper")]
            )
        limits = f"{_ratio(lower)} to {_ratio(upper)}"
        if reference is None:
            return f"With each unit more of {name}, a system fails {_how_often(ratio)}", limits
        than = "as" if ratio >= 2 else "than"
        return (
            f"Systems with {name} {value} fail {_how_often(ratio)} {than} those with {name} "
            f"{reference}",
            limits,
        )

    ranked = sorted(effects, key=lambda value: -sure(effects[value]))
    clear = [value for value in ranked if sure(effects[value]) > 0]
    headline, limits = said(ranked[0])
    if not clear:
        against = f" against {name} {reference}" * (reference is not None)
        which = f"{name} {ranked[0]}" if reference is not None else "one unit more"
        evidence = f"The {percent} interval for the rate ratio of {which} is {limits}."
        return False, f"{name} has no clear effect{against}.", evidence
    evidence = f"The {percent} interval for the rate ratio is {limits}."
    evidence += "".join(" {} (ratio {}).".format(*said(value)) for value in clear[1:_MOST_NAMED])
    if len(effects) > _MOST_NAMED:
        evidence += f" Of {len(effects):,} such intervals, {len(clear):,} exclude 1."
    return True, f"{headline}.", evidence


def _ratio(ratio: float) -> str:
    """With enough digits to tell it from 1."""
    return number(ratio, 3 + int(np.clip(-np.log10(abs(ratio - 1) + 1e-9), 0, 6)))


def _how_often(ratio: float) -> str:
    if ratio >= 2:
        return f"{number(ratio, 2)} times as often"
    return f"{number(100 * abs(ratio - 1), 2)}% {'more' if ratio > 1 else 'less'} often"
