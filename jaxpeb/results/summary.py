"""A fit's table of estimates, and its words."""

import numpy as np

from jaxpeb.data.text import printable
from jaxpeb.estimation.problem import Fitted
from jaxpeb.estimation.status import STATUS_NAMES
from jaxpeb.inference import intervals
from jaxpeb.inference.quantities import estimates
from jaxpeb.results.tables import Table, as_text, from_rows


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
        limits = intervals.limits_of(fitted, level, chosen)
    found = estimates(fitted.spec, fitted.linked, fitted.solution.linked_cov[..., 0])
    labels = ("parameter", "estimate", "se", "lower", "upper", "method")
    rows = ((name, *map(float, (*x, *limits[name][:, 0])), chosen) for name, x in found.items())
    return from_rows([dict(zip(labels, row, strict=True)) for row in rows])


def headline(fitted: Fitted) -> str:
    """What was fitted to what, and how that ended."""
    fleet, solution = fitted.records, fitted.solution
    return (
        f"{fitted.model.name} on {len(fleet):,} systems with {fleet.failures.sum():,} failures: "
        f"{STATUS_NAMES[int(solution.status[0])]}, log-likelihood {solution.loglik[0]:.3f}"
    )


def notes(fitted: Fitted) -> list[str]:
    """Sentences that a reader of the estimates needs."""
    values, dispersion = fitted.parameters.natural(fitted.linked), fitted.spec.dispersion
    found = [f"{note}." for note in fitted.spec.notes]
    if dispersion and values[dispersion.name] == 0:
        found.append(
            f"{dispersion.name} is exactly 0: the systems differ no more than chance explains."
        )
    for name in fitted.parameters.named("level"):
        if fitted.parameters.links[name] == "log" and values[name] in (0, np.inf):
            found.append(
                f"{name} is beyond floating point in these units; the rest is unaffected. Change "
                "the unit of time, or centre the covariates, to see it."
            )
    return found


def summary_text(fitted: Fitted, summary: Table, level: float = 0.95) -> str:
    """`summary` between its headline and its notes."""
    table = as_text({name: column for name, column in summary.items() if name != "method"})
    method = f"{level * 100:g}% intervals: {summary['method'][0]}."
    return "\n".join([headline(fitted), "", table, method, *map(printable, notes(fitted))])
