"""The checks of a fit's assumptions."""

import pytest

from tests.helpers import DATA, command, strict_json


@pytest.mark.parametrize(
    ("name", "check", "advice"),
    [
        ("alike-renewals", "repair", "kijima"),
        ("different-betas", "common-shape", "conjugate-3"),
        ("bathtub", "shape", "piecewise+gamma"),
        ("one-outlier", "outlier", "without it"),
    ],
)
def test_the_right_check_fails_and_names_the_model_to_try(name, check, advice, capsys):
    shown = strict_json(command(capsys, ["check", DATA / f"awkward/{name}.csv", "--json"])[1])
    answer = next(row for row in shown["checks"] if row["check"] == check)
    assert answer["failed"]
    assert advice in answer["answer"]
