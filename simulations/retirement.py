"""What retiring the frail systems early does to beta and delta. It draws retirement.png."""

from pathlib import Path

import numpy as np

import jaxpeb as peb
from jaxpeb.reporting.plots.style import canvas, save
from jaxpeb.studies.generating.drawing import Drawing

MODEL = "power-law+gamma"
TRUTH = {"model": MODEL, "lambda": 0.3, "beta": 1.5, "delta": 0.5}
SYSTEMS = 20
END = 10.0
REPLICATES = 10_000
MEASURES = ["model", "quantity", "failed", "mean", "mean_mcse", "coverage"]


def retired_early(draw: Drawing) -> dict[str, object]:
    """A system with the factor a > 1 is retired at the age END / a^strength."""
    truth = draw.truth
    frailty = draw.rng.gamma(1 / truth["delta"], truth["delta"], SYSTEMS)
    end = END * np.minimum(frailty ** -truth["strength"], 1)
    counts = draw.rng.poisson(frailty * truth["lambda"] * end ** truth["beta"])
    shares = [draw.rng.random(count) ** (1 / truth["beta"]) for count in counts]
    return {"times": [age * share for age, share in zip(end, shares, strict=True)], "end": end}


def main() -> None:
    """Retire by the hidden factor, and then by the failures that the log shows."""
    fits = [MODEL, "power-law"]
    truth = TRUTH | {"strength": [0.0, 0.25, 0.5, 1.0, 2.0]}
    hidden = peb.run_study(
        peb.Study(truth, fit=fits, generator=retired_early), replicates=REPLICATES
    )
    design = peb.Design(SYSTEMS, END, failures=8)
    logged = peb.run_study(peb.Study(TRUTH, design, fits), replicates=REPLICATES)
    wanted = "quantity in ('beta', 'delta')"
    print(hidden.summary().query(wanted)[["true_strength", *MEASURES]].round(3).to_string())
    print(logged.summary().query(wanted)[MEASURES].round(3).to_string())

    figure = canvas(11, 3.3)
    first, second, third = figure.subplots(1, 3)
    peb.plots.bias(hidden, "beta", first).get_legend().remove()
    peb.plots.coverage(hidden, "beta", second).get_legend().set_loc("center right")
    peb.plots.bias(hidden, "delta", third).get_legend().remove()
    save(figure, Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
