"""The sizes to which arrays are padded.

Each distinct size costs a compilation, and padding costs arithmetic in every call. The ladders here
are round choices between the two: coarse for small arrays, and fine for large ones.
"""

import numpy as np

_SMALLEST = 32
_DOUBLING_FROM = 2048
# Beyond this size a fit tends to run for longer than it compiles, so padding matters more.
_LARGE = 4096


def round_up(size: int, step: int) -> int:
    """The least multiple of `step` that is at least `size`."""
    return -(-size // step) * step


def bucket(size: int) -> int:
    """A padded size: 32, 128, 512, 2048 or 4096, and then four sizes to each doubling."""
    padded = _SMALLEST
    while padded < size:
        padded *= 4 if padded < _DOUBLING_FROM else 2
    if padded <= _LARGE:
        return padded
    return round_up(size, padded // 8)


def fine_bucket(size: int) -> int:
    """A padded number of gaps, which cost more each: 32, 64, 96, 128, 192, 256, 384 and so on."""
    if size > _LARGE:
        return bucket(size)
    power_of_two = 1 << (max(size, _SMALLEST) - 1).bit_length()
    three_quarters = power_of_two * 3 // 4
    if 2 * _SMALLEST < size <= three_quarters:
        return three_quarters
    return power_of_two


def pad(values: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """(..., n) `values` as (..., size, 1): padded with `fill`, and in a single lane."""
    padded = np.full((*values.shape[:-1], size, 1), fill, values.dtype)
    padded[..., : values.shape[-1], 0] = values
    return padded
