"""What a fit and its tests come to, in plain words.

There are three steps, so that no verdict depends on how another is worded:

1. `evidence.gather` collects the numbers, with the tests that `hypotheses.py` runs.
2. `decisions.decide` turns them into verdicts. It sees no fit and writes no sentence.
3. `wording.sentences` words the verdicts. It compares no p-value or limit with a cut.
"""

import numpy as np

from jaxpeb.inference.hypotheses.checks import Checks
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.reporting.findings.decisions import Decisions, Worst, decide
from jaxpeb.reporting.findings.evidence import Evidence, Rates, gather
from jaxpeb.reporting.findings.hypotheses import run_checks_for, run_tests
from jaxpeb.reporting.findings.wording import Context, Finding, current_mtbf, sentences
from jaxpeb.reporting.traits import traits
from jaxpeb.results.fit import Fit
from jaxpeb.results.tables import Table

__all__ = [
    "current_mtbf",
    "findings",
    "findings_and_ranking",
    "run_checks_for",
    "run_tests",
    "verdicts",
]

_TIE_DIGITS = 9  # Rates that agree so far differ only by rounding.


def findings(
    result: Fit,
    tests: dict[str, Hypothesis],
    checks: Checks,
    systems: Table,
    summary: Table,
    level: float,
) -> list[Finding]:
    """A headline and its support for each question. None rests on an assumption that fails.

    Args:
        tests, checks: From `run_tests` and `run_checks_for`.
        systems, summary: The tables of `Fit.systems` and `Fit.summary`, at this `level`.
        level: Of the intervals. A test rejects below the p-value 1 - level.
    """
    found, _ = findings_and_ranking(result, tests, checks, systems, summary, level)
    return found


def findings_and_ranking(
    result: Fit,
    tests: dict[str, Hypothesis],
    checks: Checks,
    systems: Table,
    summary: Table,
    level: float,
) -> tuple[list[Finding], list[int]]:
    """`findings`, and the positions of systems as they rank them: worst first, and without ties."""
    evidence = gather(result, tests, checks, systems, summary, level)
    decisions = decide(evidence, level)
    context = Context(
        level=level,
        time_unit=result.fleet.time_unit,
        names=result.fleet.names,
        traits=traits(result),
        check_answers={name: check.answer for name, check in checks.items()},
    )
    return sentences(decisions, context), _ranking(evidence, decisions)


def _ranking(evidence: Evidence, decisions: Decisions) -> list[int]:
    """The first that the findings name, and then one system for each rate at one age."""
    worst = decisions.answers.worst
    ranked = list(worst.systems[:1]) if isinstance(worst, Worst) else []
    rates = evidence.fitted.rates
    if isinstance(rates, Rates):
        shares = rates.estimate / (rates.estimate.max(initial=0) or 1)
        _, distinct = np.unique(-shares.round(_TIE_DIGITS), return_index=True)
        ranked += rates.systems[distinct].tolist()
    return list(dict.fromkeys(ranked))


def verdicts(result: Fit, systems: Table, summary: Table, level: float) -> list[Finding]:
    """The findings, from no more tests than they need."""
    tests = run_tests(result, "verdicts")
    checks = run_checks_for(result)
    return findings(result, tests, checks, systems, summary, level)
