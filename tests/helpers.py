import functools
import io
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxpeb as peb
from jaxpeb.cli.main import main
from jaxpeb.numerics.execution import engines
from jaxpeb.numerics.execution.compiling import Kernel

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
PUBLIC = os.environ.get("JAXPEB_PUBLIC_DATA")
TRUTH = {"lambda": 2.0, "beta": 1.5, "delta": 0.4}


def public(name):
    """Third-party data, which is not part of the project."""
    if not PUBLIC:
        pytest.skip("JAXPEB_PUBLIC_DATA names no folder of third-party data sets")
    return ROOT / PUBLIC / name


def load(name):
    """A fleet by its reference name, such as "papers/aircon" or "hard/two-maxima"."""
    folder, stem = name.removesuffix(".csv").split("/")
    if folder == "papers":
        return peb.datasets.load(stem)
    return peb.read_fleet(
        public(f"{stem}.csv") if folder == "public" else DATA / folder / f"{stem}.csv"
    )


@functools.cache
def fitted(name, model, *covariates):
    return peb.fit(load(name), model, covariates=covariates)


def read(text, **options):
    return peb.read_fleet(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def totals(failures, exposure, **others):
    columns = {"system": range(len(failures)), "failures": failures, "exposure": exposure}
    return peb.read_fleet(pd.DataFrame(columns | others))


def assert_same_fleet(one, other, rtol=0.0):
    """The same records, whatever the order of the systems."""

    def table(fleet):
        frame = fleet.to_frame()
        return frame.sort_values(list(frame.columns), ignore_index=True)

    pd.testing.assert_frame_equal(
        table(one), table(other), check_exact=not rtol, **({"rtol": rtol} if rtol else {})
    )


def linked(params):
    """Estimates as the SciPy likelihood takes them."""
    logged = ("lambda", "beta", "delta", "m", "a", "y_m")
    return np.array([np.log(x) if name in logged else x for name, x in params.items()])


def command(capsys, line):
    """The exit status, standard output and standard error of a command line."""
    with pytest.raises(SystemExit) as stop:
        main(line.split() if isinstance(line, str) else list(map(str, line)))
    return stop.value.code, *capsys.readouterr()


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} in the JSON"))


def cases(values, quick):
    """`values` for `parametrize`. Those that are not `quick` run only in `make test-all`."""
    return [
        pytest.param(
            *(x if isinstance(x, tuple) else [x]), marks=[pytest.mark.exhaustive] * (not quick(x))
        )
        for x in values
    ]


def sweep(values, quick):
    """The same, where the first `quick` of the values run in `make test` too."""
    return cases(values, lambda value: any(value is x for x in values[:quick]))


def counted(monkeypatch, module, name):
    """The arguments of each call of a module's function, from now on."""
    calls, original = [], getattr(module, name)

    def counting(*arguments):
        calls.append(arguments)
        return original(*arguments)

    monkeypatch.setattr(module, name, counting)
    return calls


def by_numpy(function):
    """A JAX function of one argument, traced and then run without compiling."""
    kernel = Kernel(lambda _, x: function(x))
    return engines.using("numpy")(lambda x: kernel(None, x))
