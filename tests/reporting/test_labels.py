"""How names and axes read."""

import numpy as np
import pytest

from jaxpeb.data.text import with_column
from jaxpeb.reporting.plots.style import as_ratios, canvas


@pytest.mark.parametrize(
    ("column", "value", "expected"),
    [
        ("Site", "North", "Site North"),
        ("Building", "Building B", "Building B"),
        ("line", "Line3", "Line3"),
        ("Farm", "Farmington", "Farm Farmington"),
        ("a", "A", "a A"),
        ("Size (mm", "40", "Size (mm 40"),
    ],
)
def test_a_column_is_named_once(column, value, expected):
    assert with_column(column, value) == expected


@pytest.mark.parametrize("span", [1.05, 2, 3.5, 4.4, 5, 12, 100, 150, 1e4])
@pytest.mark.parametrize("below", [0.1, 0.5, 0.9])
def test_an_axis_of_ratios_has_a_few_numbers(span, below):
    ax = canvas(4, 3).add_subplot()
    ax.plot([span**-below, span ** (1 - below)], [0, 1])
    as_ratios(ax)
    low, high = ax.get_xlim()
    ticks = ax.get_xticks()
    assert 2 <= np.sum((low <= ticks) & (ticks <= high)) <= 7
