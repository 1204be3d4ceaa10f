"""Run the three study files beside this one, and draw each one's figure."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxpeb as peb
from jaxpeb.reporting.plots.style import BLUE, GREY, ORANGE, axes, canvas, save

HERE = Path(__file__).parent


def ignoring_heterogeneity(result: peb.StudyResult) -> Figure:
    """Coverage of lambda, of beta, and of plug-in predictions for a new system up to time 10."""
    figure = canvas(11, 3.3)
    first, second, third = figure.subplots(1, 3, sharey=True)
    peb.plots.coverage(result, "lambda", first).get_legend().remove()
    peb.plots.coverage(result, "beta", second)
    table = result.replicates()
    mean = table["lambda"] * 10 ** table["beta"]

    def counts(mean: object, delta: object) -> object:
        shape = 1 / np.maximum(np.nan_to_num(delta), 1e-8)
        return stats.nbinom(shape, shape / (shape + mean))

    fitted, true = counts(mean, table["delta"]), counts(2 * 10**1.5, table["true_delta"])
    table["covered"] = true.cdf(fitted.ppf(0.975)) - true.cdf(fitted.ppf(0.025) - 1)
    shares = table.pivot_table("covered", "true_delta", "model", sort=False)
    for model, colour in zip(shares, (BLUE, ORANGE), strict=True):
        axes(third).plot(shares[model], "o-", markersize=4, linewidth=1, color=colour)
    third.axhline(0.95, color=GREY, linewidth=1, linestyle="--")
    third.set(xlabel="true_delta", ylabel="Coverage of a new system's count")
    print(shares.round(3))
    return figure


def unequal_ends(result: peb.StudyResult) -> Figure:
    """Bias and coverage of beta."""
    figure = canvas(10, 3.6)
    left, right = figure.subplots(1, 2)
    peb.plots.bias(result, "beta", left).get_legend().remove()
    peb.plots.coverage(result, "beta", right)
    return figure


def gamma_or_lognormal(result: peb.StudyResult) -> Figure:
    """The risk of each prior's per-system rates, as a share of the classical risk."""
    figure, summary = canvas(9, 3.3), result.summary()
    risk = summary.pivot_table("mean", ["data_model", "model", "true_delta"], "quantity")
    share = risk["risk_shrunken"] / risk["risk_classical"]
    for truth, ax in zip(share.index.levels[0], figure.subplots(1, 2, sharey=True), strict=True):
        for model, style, colour in zip(
            share.index.levels[1], ("o-", "s--"), (BLUE, ORANGE), strict=True
        ):
            axes(ax).plot(
                share[truth, model], style, markersize=4, color=colour, label=f"Fitted {model}"
            )
        ax.set(title=f"True {truth}", xlabel="true_delta", ylim=(0, 1))
    figure.axes[0].set_ylabel("Squared error, over the classical")
    figure.axes[0].legend(frameon=False, loc="lower right")
    print(share.unstack().round(3))
    return figure


def main() -> None:
    """Print the figures that the docs quote, and write the pictures."""
    for draw in (ignoring_heterogeneity, unequal_ends, gamma_or_lognormal):
        path = HERE / f"{draw.__name__.replace('_', '-')}.toml"
        result = peb.run_study(path)
        save(draw(result), path.with_suffix(".png"))
        last = result.summary().query("true_delta == 1 and quantity in ('lambda', 'beta')")
        print(last[["scenario", "model", "quantity", "failed", "bias", "sd", "coverage"]])
    valves, figure = (
        peb.fit(peb.datasets.load("closing-valves"), "power-law+gamma"),
        canvas(10, 4.2),
    )
    left, right = figure.subplots(1, 2)
    peb.plots.cumulative(valves, left)
    peb.plots.forest(valves, right, most=18)
    right.locator_params(axis="x", nbins=5)
    save(figure, HERE.parent / "docs" / "valves.png")


if __name__ == "__main__":
    main()
