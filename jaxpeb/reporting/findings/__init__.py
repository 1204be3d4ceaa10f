"""What a fit and its tests come to, in plain words.

There are three steps, so that no verdict depends on how another is worded:

1. `evidence.gather` collects the numbers, with the tests that `hypotheses.py` runs.
2. `decisions.decide` turns them into verdicts. It sees no fit and writes no sentence.
3. `wording.sentences` words the verdicts. It compares no p-value or limit with a cut.
"""

from jaxpeb.inference.hypotheses.checks import Checks
from jaxpeb.inference.hypotheses.outcome import Hypothesis
from jaxpeb.reporting.findings.decisions import decide
from jaxpeb.reporting.findings.evidence import gather
from jaxpeb.reporting.findings.hypotheses import run_checks_for, run_tests
from jaxpeb.reporting.findings.wording import Context, Finding, current_mtbf, sentences
from jaxpeb.reporting.traits import traits
from jaxpeb.results.fit import Fit
from jaxpeb.results.tables import Table

__all__ = ["current_mtbf", "findings", "run_checks_for", "run_tests", "verdicts"]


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
    evidence = gather(result, tests, checks, systems, summary, level)
    context = Context(
        level=level,
        time_unit=result.fleet.time_unit,
        names=result.fleet.names,
        traits=traits(result),
        check_answers={name: check.answer for name, check in checks.items()},
    )
    return sentences(decide(evidence, level), context)


def verdicts(result: Fit, systems: Table, summary: Table, level: float) -> list[Finding]:
    """The findings, from no more tests than they need."""
    tests = run_tests(result, "verdicts")
    checks = run_checks_for(result)
    return findings(result, tests, checks, systems, summary, level)
