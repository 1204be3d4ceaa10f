"""jaxpeb plan"""

from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from jaxpeb.cli import inputs, options, outputs, parsing
from jaxpeb.cli.console import JsonObject, show
from jaxpeb.cli.verdicts import Answer, Verdicts, show_checked
from jaxpeb.errors import InputError, NoEstimateError

if TYPE_CHECKING:
    from jaxpeb.planning.prior import GammaPrior
    from jaxpeb.results.fit import Fit
    from jaxpeb.results.groups import Fits
    from jaxpeb.results.tables import Table

# The defaults of the options.
_CONFIDENCE = 0.9
_FAILURES = 5
_REPLICATES = 10_000

_ROUNDING = 1e-9  # Rates that differ by less than this share are one rate.

# The spaces part the classical columns from the Bayesian ones, and keep the keys distinct.
_HEADERS = (
    "failures",
    "time",
    "P(pass)",
    "consumer",
    "producer",
    "   classical time",
    " consumer",
    " producer",
)


class Question(NamedTuple):
    """What the options ask of a prior."""

    mtbf: float | None
    confidence: float
    failures: int
    design_mtbf: float | None
    systems: int | None
    exposure: str | None
    replicates: int
    seed: int


@options.reads_data
def command(
    source: Annotated[
        str | None,
        typer.Argument(metavar="[FILE|DATASET|FIT.json]", help="Where the prior comes from."),
    ] = None,
    *,
    prior: Annotated[
        str | None, typer.Option(help='Or state the prior of the rate, as "gamma(3,4000)".')
    ] = None,
    fix: options.Fix = None,
    mtbf: Annotated[float | None, typer.Option(help="Plan a test that shows this MTBF.")] = None,
    confidence: Annotated[float, typer.Option(help="With this confidence.")] = _CONFIDENCE,
    failures: Annotated[int, typer.Option(help="The most failures to allow.")] = _FAILURES,
    design_mtbf: Annotated[
        float | None, typer.Option(help="A good system's MTBF; twice --mtbf by default.")
    ] = None,
    systems: options.Systems = None,
    exposure: Annotated[
        str | None,
        typer.Option(help="With --systems: assess a design that runs each for T, or LOW,HIGH."),
    ] = None,
    replicates: Annotated[int, typer.Option(help="Simulated fleets for the design.")] = _REPLICATES,
    seed: options.Seed = 0,
    verdicts: Verdicts = True,
    as_json: options.Json = False,
    reading: options.Reading,
) -> None:
    """Plan a demonstration test from a prior, or assess a proposed design."""
    if (source is None) == (prior is None):
        raise InputError(
            'Give either data or a saved fit, or a prior such as --prior "gamma(3,4000)".'
        )
    if (mtbf is None and systems is None) or (systems is None) != (exposure is None):
        raise InputError(
            "Give --mtbf to plan a test, or --systems with --exposure to assess a design."
        )
    if source is None and fix:
        raise InputError("--fix is for a fit to data, and --prior states the prior itself.")
    if mtbf is None:
        of_a_test = {"--confidence": confidence != _CONFIDENCE, "--failures": failures != _FAILURES}
        outputs.warn_of_unused("without --mtbf", {**of_a_test, "--design-mtbf": design_mtbf})
    if systems is None:
        of_a_design = {"--replicates": replicates != _REPLICATES, "--seed": seed}
        outputs.warn_of_unused("without --systems", of_a_design)
    question = Question(
        mtbf, confidence, failures, design_mtbf, systems, exposure, replicates, seed
    )
    if source is None:
        of_reading = {f"--{name.replace('_', '-')}": value for name, value in reading.items()}
        outputs.warn_of_unused("with --prior, since no data are read", of_reading)
        stated = answer(_stated_prior(prior), question)
        show(as_json, lambda: stated.data, lambda: stated.text)
        return

    result = inputs.fitted(source, inputs.Choices("constant+gamma", "", fix), reading)
    asked = answer(result.prior, question)
    if verdicts:
        show_checked(result, asked, lambda better: answer(_prior_now(better), question), as_json)
    else:
        show(as_json, lambda: asked.data, lambda: asked.text)


def answer(chosen: "GammaPrior", question: Question) -> Answer:
    """The plans of a test, the assessment of a design, or both."""
    from jaxpeb.planning.assessment import plan_design
    from jaxpeb.planning.demonstration import plan_test
    from jaxpeb.results.tables import as_rows, from_frame, number

    mtbf, confidence, failures, design_mtbf, systems, exposure, replicates, seed = question
    brief = f"the prior is gamma({number(chosen.alpha, 3)}, {number(chosen.theta, 3)})"
    data: JsonObject = {"prior": {"alpha": chosen.alpha, "theta": chosen.theta}}
    parts = [
        f"Prior: rate ~ gamma({chosen.alpha:.5g}, {chosen.theta:.5g}); mean MTBF "
        f"{number(chosen.mttf_mean)}"
    ]
    if mtbf is not None:
        plans = plan_test(chosen, mtbf, confidence, failures=failures, design_mtbf=design_mtbf)
        table = from_frame(plans)
        data |= {"mtbf": mtbf, "confidence": confidence, "plans": as_rows(table)}
        parts.append(_plans_text(table, mtbf, confidence, design_mtbf or 2 * mtbf))
        brief += f" and a test without failures takes {number(table['time'][0], 3)}"
    if systems is not None:
        truth = {"lambda": chosen.alpha / chosen.theta, "delta": 1 / chosen.alpha}
        found = plan_design(
            "constant+gamma",
            truth,
            parsing.design("--exposure", systems, exposure),
            replicates=replicates,
            seed=seed,
        )
        data["design"] = found._asdict()
        parts.append(
            f"{systems:,} systems for {exposure} each, in {replicates:,} simulated fleets\n"
            f"The prior is estimable: {found.estimable:.3f} (MCSE {found.estimable_se:.3f})\n"
            f"Heterogeneity is detected at 5%: {found.power:.3f} (MCSE {found.power_se:.3f})"
        )
        brief += f" and the design has a power of {found.power:.2f}"
    return Answer(data, "\n\n".join(parts), brief)


def _prior_now(better: "Fit | Fits") -> "GammaPrior":
    """The gamma with the mean and the variance of the present rate of a random system."""
    from jaxpeb.planning.prior import GammaPrior
    from jaxpeb.results.fit import Fit

    assert isinstance(better, Fit)  # A plan is made from one fit.
    systems = better.systems(method="plug-in")
    mean = systems["estimate"].mean()
    variance = systems["estimate"].var(ddof=0) + (systems["sd"] ** 2).mean()
    if not variance > (_ROUNDING * mean) ** 2:
        raise NoEstimateError(
            "All systems then have one rate, which cannot plan a test.", "boundary"
        )
    return GammaPrior(mean**2 / variance, mean / variance)


def _stated_prior(text: str | None) -> "GammaPrior":
    from jaxpeb.bayes.priors import parse
    from jaxpeb.planning.prior import GammaPrior

    stated = parse("the rate", text, positive=True)
    if stated.family != "gamma":
        raise InputError(f"A test plan needs a gamma(shape, rate) prior, not {text!r}.")
    return GammaPrior(stated.a, stated.b)


def _plans_text(table: "Table", mtbf: float, confidence: float, good: float) -> str:
    """`good` is the MTBF of a system that ought to pass."""
    from jaxpeb.results.tables import as_text

    lines = [
        f"To show an MTBF of {mtbf:g} with {confidence * 100:g}% confidence, by failures allowed",
        as_text(dict(zip(_HEADERS, table.values(), strict=True))),
        f"Bayesian risks: consumer P(MTBF < {mtbf:g} | pass), producer P(MTBF > {good:g} | fail).",
        f"Classical risks: consumer P(pass | MTBF = {mtbf:g}), producer P(fail | MTBF = {good:g}).",
    ]
    if 0 in table["time"]:
        lines.append("A time of 0 means that the prior alone meets the target.")
    return "\n".join(lines)
