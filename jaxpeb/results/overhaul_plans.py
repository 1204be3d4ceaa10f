"""How an `Overhaul` is made, for one fit or for those of each mode or group."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxpeb.data.costs import cost_rules
from jaxpeb.data.text import with_column
from jaxpeb.errors import check_positive
from jaxpeb.inference.forecasts import overhaul_cautions
from jaxpeb.inference.forecasts.overhaul import BestOverhaul, Repairs, best_overhaul, oldest_age
from jaxpeb.inference.forecasts.systems import counted_systems
from jaxpeb.models.interface.posterior import Columns
from jaxpeb.results.overhaul import Breakdown, Overhaul, with_names
from jaxpeb.results.overhaul_inputs import RepairCost, clock_of, mean_costs
from jaxpeb.results.parts import Parts
from jaxpeb.results.tables import from_rows, number
from jaxpeb.results.units import per, span

# Times the oldest age: a round choice. Up to it, the best age's own interval is caveat enough.
_FAR_BEYOND = 1.5


def overhaul_of(
    parts: Parts,
    repair_cost: RepairCost,
    overhaul_cost: float,
    level: float,
    overhauled: bool | None,
) -> Overhaul:
    """The plan of `Fit.overhaul` and `Fits.overhaul`, which warn of its cautions.

    It finds each part's mean cost, decides whether ages restart at the preventive actions, and
    then finds the best age. Modes share a system and so one age, while each group has its own.
    """
    fleet = parts.fleet
    costs = mean_costs(repair_cost, parts.fleets, fleet, parts.column)
    overhaul_cost = check_positive("The overhaul cost", overhaul_cost)
    clock = clock_of(list(parts.fits.values()), len(fleet.actions.time), overhauled)
    named = {name: Repairs(x, costs[name]) for name, x in zip(parts.fits, clock.fits, strict=True)}
    kinds = list(named.values())

    breakdown = None
    if parts.are_groups:
        best, systems, breakdown = _by_group(parts, named, overhaul_cost, level)
    else:
        best = best_overhaul(kinds, overhaul_cost, level)
        systems = _in_service(kinds[0], best)
        if parts.by_mode:
            breakdown = _by_mode(parts.column, named, best)

    notes = list(parts.notes)
    cautions = [_beyond_the_data(kinds, best), overhaul_cautions.too_short(kinds)]
    (cautions if clock.is_doubtful else notes).append(clock.assumption)
    if isinstance(repair_cost, str):
        notes.append(cost_rules(fleet, repair_cost, parts.column))
        cautions += _of_one_mean_cost(parts, named, repair_cost)

    failures = [kind.fitted.records.failures.sum() for kind in kinds]
    means = [kind.cost.mean for kind in kinds]
    return Overhaul(
        repair_cost=means[0]
        if len(set(means)) == 1
        else float(np.average(means, weights=failures)),
        overhaul_cost=overhaul_cost,
        level=level,
        time_unit=fleet.time_unit,
        age=with_names(best.age),
        cost_rate=with_names(best.cost_rate),
        reason=None if np.isfinite(best.age[0]) else _why_never(kinds, best, overhaul_cost),
        _curve=best.curve,
        _systems=systems,
        overhauled=clock.restarted,
        notes=tuple(filter(None, notes)),
        cautions=tuple(filter(None, cautions)),
        _by=breakdown,
    )


def _in_service(kind: Repairs, best: BestOverhaul) -> Columns:
    """The table of the systems, without the retired ones."""
    fleet = kind.fitted.records
    systems = {"system": fleet.names, **best.systems}
    return {name: column[~fleet.retired] for name, column in systems.items()}


def _by_mode(column: str, modes: Mapping[str, Repairs], best: BestOverhaul) -> Breakdown:
    costs = np.array([mode.cost.mean for mode in modes.values()])
    table = {
        "name": list(modes),
        "repair_cost": costs,
        "failures": best.failures,
        "cost_rate": costs * best.failures / best.age[0],
    }
    return Breakdown(column, f"What each {column} costs a system up to the best age", table)


def _by_group(
    parts: Parts, groups: Mapping[str, Repairs], overhaul_cost: float, level: float
) -> tuple[BestOverhaul, Columns, Breakdown]:
    """One best age for all the groups, their systems, and each group's own best age."""
    rows = []
    tables = []
    for name, group in groups.items():
        own = best_overhaul([group], overhaul_cost, level)
        size = int(counted_systems(group.fitted.records).sum())
        row = {"name": name, "systems": size, "repair_cost": group.cost.mean}
        rows.append(row | with_names(own.age) | {"cost_rate": float(own.cost_rate[0])})
        table = _in_service(group, own)
        tables.append(table | {"group": np.full(len(table["system"]), name, object)})
    systems = {name: np.concatenate([x[name] for x in tables]) for name in tables[0]}

    each = from_rows(rows)
    shares = np.divide(each["systems"], sum(each["systems"]))
    kinds = [x._replace(share=share) for x, share in zip(groups.values(), shares, strict=True)]
    together = best_overhaul(kinds, overhaul_cost, level, with_systems=False)
    title = f"That is one age for every {parts.column}. Each has its own best age"
    apart = shares @ each["cost_rate"]
    if np.isfinite(apart):
        title += f", and at those a system costs {number(apart)} {per(parts.fleet.time_unit)}"
    return together, systems, Breakdown(parts.column, title, each)


def _beyond_the_data(kinds: Sequence[Repairs], best: BestOverhaul) -> str:
    oldest = oldest_age(kinds)
    ratio = best.age[0] / oldest
    if not _FAR_BEYOND < ratio < np.inf:
        return ""
    return (
        f"No system was seen beyond the age of {span(oldest, kinds[0].fitted.records.time_unit)}. "
        f"The best age is {number(ratio, 2)} times that, so it rests on the fitted shape alone, "
        "and so do its limits."
    )


def _of_one_mean_cost(parts: Parts, kinds: Mapping[str, Repairs], column: str) -> list[str]:
    """Where the failures that share a mean cost do not cost alike."""
    cautions = []
    for name, kind in kinds.items():
        if caution := overhaul_cautions.cost_follows_age(kind.fitted.records, column):
            part = with_column(parts.column, name)
            cautions.append(f"For {part}: {caution}" if name else caution)
    if not parts.by_mode:
        cautions.append(overhaul_cautions.cost_follows_mode(parts.fleet, column))
    return cautions


def _why_never(kinds: Sequence[Repairs], best: BestOverhaul, overhaul_cost: float) -> str:
    """Why no age repays an overhaul: the rate is constant, falls, or rises too little."""
    if all(kind.fitted.model.offers.trend is None for kind in kinds):
        return "The model's rate is constant, so an overhaul cannot lower it."
    fitted = kinds[0].fitted
    shapes = list(fitted.parameters.named("shape"))
    if len(kinds) == len(shapes) == 1:
        (name,) = shapes
        value = float(fitted.parameters.natural(fitted.linked)[name])
        flat = fitted.parameters.nulls.get(name, -np.inf)
        if value <= flat:
            return (
                f"{name} is {number(value, 3)}, which is not above {flat:g}, so the rate does not "
                "rise with age."
            )

    # The mean rate so far falls exactly where the rate is below it.
    ages = best.curve["age"]
    mean_so_far = best.curve["cost_rate"] - overhaul_cost / ages
    oldest = oldest_age(kinds)
    at_oldest, later = np.interp([oldest, 2 * oldest], ages, mean_so_far)
    unit = fitted.records.time_unit
    if later < at_oldest:
        return (
            f"On the whole the rate falls with age: from the age of {span(oldest, unit)} on, a "
            "system costs less in repairs than it did on average before."
        )
    return (
        f"The rate rises too little to repay it: up to the age of {span(ages[-1], unit)}, later is "
        "no dearer."
    )
