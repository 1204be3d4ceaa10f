"""A fit's table of estimates, and its words."""

import numpy as np

from jaxpeb.data.fleet import Fleet
from jaxpeb.data.rounding import has_exact_ties, repeats
from jaxpeb.data.text import counted, printable
from jaxpeb.errors import check_probability
from jaxpeb.estimation.fitted import Fitted
from jaxpeb.estimation.status import STATUS_NAMES
from jaxpeb.inference import cautions
from jaxpeb.inference.intervals import methods as intervals
from jaxpeb.inference.quantities import estimates
from jaxpeb.inference.typical import at_typical, extrapolates, typical_values
from jaxpeb.progress import ticking
from jaxpeb.results.tables import Table, as_rows, as_text, from_rows, number, with_limits
from jaxpeb.results.units import titled

_MOST_COVARIATES_SHOWN = 6  # in the note on a typical system: about a line


def summary_table(
    fitted: Fitted,
    level: float = 0.95,
    method: str | None = None,
    replicates: int = 2000,
    seed: int = 0,
) -> Table:
    """The columns of `Fit.summary`. Limits are computed once and kept, unless they are drawn."""
    chosen = intervals.choose_method(fitted.spec, method)
    with ticking("Finding the intervals"):
        if chosen == "bootstrap":
            limits = intervals.bootstrap_limits(fitted, level, replicates, seed)
        else:
            key = "limits", check_probability("level", level), chosen
            limits = fitted.keep(key, lambda: intervals.limits_of(fitted, level, chosen))
    found = estimates(fitted.spec, fitted.linked, fitted.solution.linked_cov[..., 0])
    rows = []
    for name, (estimate, se) in found.items():
        lower, upper = limits[name][:, 0]
        rows.append(
            {
                "parameter": name,
                "estimate": float(estimate),
                "se": float(se),
                "lower": float(lower),
                "upper": float(upper),
                "method": chosen,
            }
        )
    return from_rows(rows)


def headline(fitted: Fitted) -> str:
    """What was fitted to what, and how that ended."""
    fleet = fitted.records
    solution = fitted.solution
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
    method = summary["method"][0]
    found = [f"{note}." for note in fitted.spec.notes]
    found += _dispersion_notes(fitted)
    found += _site_notes(fitted)
    found += _repair_notes(fitted)
    if fitted.records.time_unit:
        found.append(f"Times are in {fitted.records.time_unit}.")
    if extrapolates(fitted):
        found.append(_typical_note(fitted, level, method))
    overflows = _overflow_notes(fitted)
    found += overflows
    if method == "posterior":
        found += _coverage_notes(fitted)
    if not overflows:  # A limit of 0 or infinity would then say nothing of the data.
        found += _unbounded_notes(fitted, summary)
    return found


def _dispersion_notes(fitted: Fitted) -> list[str]:
    dispersion = fitted.spec.dispersion
    if dispersion is None:
        return []
    name = dispersion.name
    if dispersion.bounded and len(fitted.records) == 1:
        return [
            f"One system cannot show how systems differ, so {name} is unknown, and with it the "
            "fleet's level. Fit the model without a frailty."
        ]
    if fitted.parameters.natural(fitted.linked)[name] == 0:
        return [f"{name} is exactly 0: the systems differ no more than chance explains."]
    return []


def _site_notes(fitted: Fitted) -> list[str]:
    values = fitted.parameters.natural(fitted.linked)
    names = set(fitted.parameters.named("site dispersion")) & set(fitted.parameters.free)
    at_zero = [name for name in names if values[name] == 0]
    return [
        f"{x} is exactly 0: the sites differ no more than their systems explain." for x in at_zero
    ]


def _repair_notes(fitted: Fitted) -> list[str]:
    parameters = fitted.parameters
    values = parameters.natural(fitted.linked)
    found = []
    for name in parameters.named("repair"):
        if name in parameters.free and values[name] in (0, 1):
            actions = "repairs" if name == "q" else "preventive actions"
            state = "as good as new" if values[name] == 0 else "as bad as old"
            found.append(f"{name} is exactly {values[name]:g}: {actions} leave a system {state}.")
    fleet = fitted.records
    if fitted.model.offers.repair and fleet.resolution and (ties := repeats(fleet).sum()):
        found.append(
            f"Times seem rounded to {fleet.resolution:.4g}, so failures of a system at one time "
            f"({counted(ties, 'tie')}) are spread over that. --resolution gives another unit."
        )
    if "q" in parameters.free and has_exact_ties(fleet):
        found.append(
            "Two failures of a system at one time make the likelihood unbounded as q goes to 0 "
            "with beta below 1. This is the best maximum away from 0."
        )
    return found


def _overflow_notes(fitted: Fitted) -> list[str]:
    """A sentence for each parameter whose logarithm is finite, while it overflows or underflows."""
    found = []
    for name, value in fitted.parameters.natural(fitted.linked).items():
        if fitted.spec.links[name] == "log" and value in (0, np.inf):
            note = f"{name} is beyond floating point in these units; the rest is unaffected."
            if not extrapolates(fitted):
                note += " Change the unit of time to see it."
            found.append(note)
    return found


def _coverage_notes(fitted: Fitted) -> list[str]:
    of_parameters = cautions.too_short(fitted) or cautions.too_long(fitted)
    of_rates = cautions.rates_too_short(fitted)
    return [caution for caution in (of_parameters, of_rates, cautions.few_sites(fitted)) if caution]


def _typical_note(fitted: Fitted, level: float, method: str) -> str:
    covariates = list(typical_values(fitted).items())[:_MOST_COVARIATES_SHOWN]
    means = ", ".join(f"{name} = {mean:.6g}" for name, mean in covariates)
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


def _unbounded_notes(fitted: Fitted, summary: Table) -> list[str]:
    links = fitted.spec.links
    unbounded: dict[str, list[str]] = {"below": [], "above": []}
    for row in as_rows(summary):
        name = row["parameter"]
        if name not in links or not np.isfinite(row["estimate"]):
            continue
        least = 0 if links[name] == "log" else -np.inf
        if row["lower"] == least:
            unbounded["below"].append(name)
        if row["upper"] == np.inf:
            unbounded["above"].append(name)
    return [
        f"The data do not bound {', '.join(names)} from {side}."
        for side, names in unbounded.items()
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
    marks = np.where(fleet.retired[rows], " (retired)", "").astype(object)
    shown = {"system": systems["system"][rows] + marks}
    for name, column in traits.items():
        # A space keeps a trait apart from a column of the same name.
        title = f"{name} " if name in systems else name
        shown[title] = column[rows]
    for name in ("failures", "exposure", "estimate", "lower", "upper"):
        shown[name] = systems[name][rows]
    mtbf, lower, upper = (systems[name][rows] for name in ("mtbf", "mtbf_lower", "mtbf_upper"))
    shown[titled("MTBF", fleet.time_unit)] = list(map(with_limits, mtbf, lower, upper))
    for name in ("classical", "shrinkage", "beta", "eta"):
        if name in systems:
            shown[name] = systems[name][rows]
    if "p_worst" in systems and len(fleet) > 1:
        shown["p_worst"] = _chances(systems["p_worst"][rows])
    return shown


def shown_sites(sites: Table, most: int) -> Table:
    """The `most` sites with the highest factors, for people."""
    rows = np.argsort(-sites["factor"], kind="stable")[:most]
    shown = {name: sites[name][rows] for name in ("site", "systems", "failures")}
    for name in ("factor", "rate"):
        ends = (sites[name + ending][rows] for ending in ("", "_lower", "_upper"))
        shown[name] = list(map(with_limits, *ends))
    return shown | {name: _chances(sites[name][rows]) for name in ("p_above_mean", "p_worst")}


def _chances(values: np.ndarray) -> list[str]:
    """To two places, beyond which they are a simulation's noise."""
    return ["-" if np.isnan(value) else f"{value:.2f}" for value in values]
