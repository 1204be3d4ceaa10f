"""The checks that come before a decision, and the fit that they put in place of the user's."""

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

from jaxpeb.data.text import with_column
from jaxpeb.errors import JaxpebError
from jaxpeb.inference.hypotheses.checks import Checks, remedy_for, run_checks
from jaxpeb.reporting.findings.wording import Finding, faults
from jaxpeb.results.fit import Fit, fit_specification, fitted_of
from jaxpeb.results.groups import Fits, with_fits
from jaxpeb.results.overhaul_inputs import restarted


class Review(NamedTuple):
    """What the checks make of a `Fit`, or of each mode or group of a `Fits`.

    Attributes:
        checks: By the name of the mode or group; "" is the whole fleet.
        failures: A finding for each cause.
        better: The same fits, with a remedy in the place of each that has one; else None.
        remedies: Those in words, such as "spline+gamma for mode seal".
    """

    checks: dict[str, Checks]
    failures: list[Finding]
    better: Fit | Fits | None
    remedies: str


def review(result: Fit | Fits, *, overhauled: bool = False) -> Review:
    """Check `result`; if `overhauled`, on the ages since each system's last preventive action."""
    fits: Mapping[str, Fit] = {"": result} if isinstance(result, Fit) else result
    checks = {}
    failures = []
    better = {}
    remedies = []
    for name, fit in fits.items():
        part = "" if isinstance(result, Fit) else with_column(result.column, name)
        checks[name] = Checks()
        with contextlib.suppress(JaxpebError):  # Chen's models have no checks.
            checked = restarted(fitted_of(fit)) if overhauled else fitted_of(fit)
            checks[name] = run_checks(checked)
            failures += _failures(checks[name], part)
            if remedy := remedy_for(checked):
                better[name] = fit_specification(fit.fleet, remedy)
                remedy_text = _in_words(better[name], fit)
                remedies.append(f"{remedy_text} for {part}" if part else remedy_text)

    if not better:
        return Review(checks, failures, None, "")
    whole = better[""] if isinstance(result, Fit) else with_fits(result, better)
    return Review(checks, failures, whole, " and ".join(remedies))


def _failures(checks: Checks, part: str) -> list[Finding]:
    answers = {name: check.answer for name, check in checks.items()}
    found = faults((*checks.causes, *checks.undecided), checks.undecided, answers)
    if not part:
        return found
    return [Finding(f"For {part}: {headline}", support) for headline, support in found]


def _in_words(better: Fit, asked: Fit) -> str:
    """Such as "power-law+gamma with seasons": its model, and what it has that `asked` lacks."""
    new = fitted_of(better).spec.coding
    old = fitted_of(asked).spec.coding
    added = [name for name in new.given_columns if name not in old.given_columns]
    if new.sites != old.sites:
        added.append(f"a random factor for each {new.sites}")
    if new.seasons != old.seasons:
        added.append("seasons")
    return " with ".join([better.model.name, *added])
