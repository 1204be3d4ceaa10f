"""A fit's table of estimates, and its words."""

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.text import counted, printable
from jaxpeb.errors import check_probability
from jaxpeb.estimation.diagnosis import has_ties
from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.status import STATUS_NAMES
from jaxpeb.inference import cautions
from jaxpeb.inference.intervals import methods as intervals
from jaxpeb.inference.quantities import estimates
from jaxpeb.inference.typical import at_typical, extrapolates, typical_values
from jaxpeb.results.tables import Table, as_rows, as_text, from_rows, number, with_limits
from jaxpeb.results.units import titled


def summary_table(
    fitted: Fitted,
    level: float = 0.95,
    method: str | None = None,
    replicates: int = 2000,
    seed: int = 0,
) -> Table:
    """The columns of `Fit.summary`."""
    chosen = intervals.choose_method(fitted.spec, method)
    if chosen == "bootstrap":
        limits = intervals.bootstrap_limits(fitted, level, replicates, seed)
    else:
        key = "limits", check_probability("level", level), chosen
        limits = fitted.keep(key, lambda: intervals.limits_of(fitted, level, chosen))
    found = estimates(fitted.spec, fitted.linked, fitted.solution.linked_cov[..., 0])
    labels = ("parameter", "estimate", "se", "lower", "upper", "method")
    rows = ((name, *map(float, (*x, *limits[name][:, 0])), chosen) for name, x in found.items())
    return from_rows([dict(zip(labels, row, strict=True)) for row in rows])


def headline(fitted: Fitted) -> str:
    """What was fitted to what, and how that ended."""
    fleet, solution = fitted.records, fitted.solution
    return (
        f"{fitted.model.name} on {counted(len(fleet), 'system')} with "
        f"{counted(fleet.failures.sum(), 'failure')}: "
        f"{STATUS_NAMES[int(solution.status[0])]}, log-likelihood {solution.loglik[0]:.3f}"
    )


def typical_table(fitted: Fitted, level: float, method: str | None) -> Table:
    """The columns of `Fit.typical`."""
    shown = {*fitted.parameters.named("level"), *fitted.model.derived.links}
    rows = as_rows(summary_table(at_typical(fitted), level, method))
    return from_rows([row for row in rows if row["parameter"] in shown])


def notes(fitted: Fitted, summary: Table, level: float = 0.95) -> list[str]:
    """Sentences that a reader of this `summary` needs."""
    values, dispersion = fitted.parameters.natural(fitted.linked), fitted.spec.dispersion
    found = [f"{note}." for note in fitted.spec.notes]
    if dispersion and dispersion.bounded and len(fitted.records) == 1:
        found.append(
            f"One system cannot show how systems differ, so {dispersion.name} is unknown, and with "
            "it the fleet's level. Fit the model without a frailty."
        )
    elif dispersion and values[dispersion.name] == 0:
        found.append(
            f"{dispersion.name} is exactly 0: the systems differ no more than chance explains."
        )
    found += _repair_notes(fitted)
    found += [f"Times are in {fitted.records.time_unit}."] * bool(fitted.records.time_unit)
    lost = [k for k, x in values.items() if fitted.spec.links[k] == "log" and x in (0, np.inf)]
    if extrapolates(fitted):
        found.append(_typical_note(fitted, level, summary["method"][0]))
    for name in lost:
        found.append(
            f"{name} is beyond floating point in these units; the rest is unaffected."
            + " Change the unit of time to see it." * (not extrapolates(fitted))
        )
    if summary["method"][0] == "posterior":
        found += filter(
            None,
            [
                cautions.too_short(fitted) or cautions.too_long(fitted),
                cautions.rates_too_short(fitted),
            ],
        )
    return found + ([] if lost else _unbounded(fitted, summary))


def _repair_notes(fitted: Fitted) -> list[str]:
    names, values = fitted.parameters.named("repair"), fitted.parameters.natural(fitted.linked)
    ends = {0: "as good as new", 1: "as bad as old"}
    found = [
        f"{name} is exactly {values[name]:g}: "
        f"{'repairs' if name == 'q' else 'preventive actions'} leave a system "
        f"{ends[int(values[name])]}."
        for name in names
        if name in fitted.parameters.free and values[name] in (0, 1)
    ]
    ties = (
        "Two failures of a system at one time make the likelihood unbounded as q goes to 0 with "
        "beta below 1. This is the best maximum away from 0."
    )
    return found + [ties] * ("q" in fitted.parameters.free and has_ties(fitted.records))


def _typical_note(fitted: Fitted, level: float, method: str) -> str:
    means = ", ".join(f"{name} = {x:.6g}" for name, x in list(typical_values(fitted).items())[:6])
    rows = as_rows(typical_table(fitted, level, method))
    found = ", ".join(
        f"{row['parameter']} is {row['estimate']:.6g} "
        f"({number(row['lower'])} to {number(row['upper'])})"
        for row in rows
    )
    return (
        f"{rows[0]['parameter']} refers to covariates of 0, which no system has. For a typical "
        f"system ({means}), {found}."
    )


def _unbounded(fitted: Fitted, summary: Table) -> list[str]:
    links, sides = fitted.spec.links, {"below": [], "above": []}  # type: ignore[var-annotated]
    for row in as_rows(summary):
        name = row["parameter"]
        if name in links and np.isfinite(row["estimate"]):
            sides["below"] += [name] * (row["lower"] == (0 if links[name] == "log" else -np.inf))
            sides["above"] += [name] * (row["upper"] == np.inf)
    return [
        f"The data do not bound {', '.join(names)} from {side}."
        for side, names in sides.items()
        if names
    ]


def summary_text(fitted: Fitted, summary: Table, level: float = 0.95) -> str:
    """`summary` between its headline and its notes."""
    table = as_text({name: column for name, column in summary.items() if name != "method"})
    method = f"{level * 100:g}% intervals: {summary['method'][0]}."
    return "\n".join(
        [headline(fitted), "", table, method, *map(printable, notes(fitted, summary, level))]
    )


def shown_systems(fleet: Fleet, systems: Table, rows: np.ndarray, traits: Table) -> Table:
    """These rows of the table of systems for people, with their `traits`."""
    mtbf = zip(*(systems[k][rows] for k in ("mtbf", "mtbf_lower", "mtbf_upper")), strict=True)
    marks = np.where(fleet.retired[rows], " (retired)", "").astype(object)
    first, last = (
        ("failures", "exposure", "estimate", "lower", "upper"),
        ("classical", "shrinkage", "beta", "eta"),
    )
    return (
        {"system": systems["system"][rows] + marks}
        | {name + " " * (name in systems): x[rows] for name, x in traits.items()}
        | {name: systems[name][rows] for name in first}
        | {titled("MTBF", fleet.time_unit): [with_limits(*x) for x in mtbf]}
        | {name: systems[name][rows] for name in last if name in systems}
    )
