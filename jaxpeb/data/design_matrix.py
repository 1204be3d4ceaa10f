"""The design matrix of a regression, with factors as indices instead of columns of 0 and 1."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class DesignMatrix:
    """The value of each of `size` terms in each window.

    Attributes:
        numbers: (dense terms, windows) values.
        dense: The position among all terms of each row of `numbers`.
        codes: (factors, windows): the position of the term that is 1, or `size` at the reference.
        factors: The positions of each factor's terms.
    """

    numbers: np.ndarray
    dense: tuple[int, ...]
    codes: np.ndarray
    factors: tuple[range, ...]
    size: int

    def take(self, windows: np.ndarray) -> "DesignMatrix":
        """These windows alone."""
        return replace(self, numbers=self.numbers[:, windows], codes=self.codes[:, windows])

    def expand(self, chosen: np.ndarray | bool = True) -> "DesignMatrix":
        """The same matrix with the `chosen` factors written out among the numbers."""
        flags = np.broadcast_to(chosen, len(self.factors))
        if not flags.any():
            return self
        rows = dict(zip(self.dense, self.numbers, strict=True))
        for i in np.flatnonzero(flags):
            rows |= {term: self.codes[i] == term for term in self.factors[i]}
        dense = tuple(sorted(rows))
        factors = tuple(self.factors[i] for i in np.flatnonzero(~flags))
        numbers = np.array([rows[term] for term in dense], float)
        return DesignMatrix(numbers, dense, self.codes[~flags], factors, self.size)

    def linear(self, effects: np.ndarray) -> np.ndarray:
        """g . x as (..., windows), for the (terms, ...) `effects` g."""
        of_reference = np.zeros((1, *effects.shape[1:]))
        g = np.moveaxis(np.concatenate([effects, of_reference]), 0, -1)
        total = g[..., list(self.dense)] @ self.numbers
        for codes in self.codes:
            total = total + g[..., codes]
        return total

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """X' w: each term summed over windows."""
        sums = np.zeros(self.size + 1)
        sums[list(self.dense)] = self.numbers @ weights
        for codes in self.codes:
            sums += np.bincount(codes, weights, len(sums))
        return sums[:-1]

    def ranges(self) -> np.ndarray:
        """The (terms, 2) least and greatest values; both are 0 without any window."""
        ranges = np.zeros((self.size, 2))
        windows = self.codes.shape[1]
        if windows:
            ones = np.bincount(self.codes.ravel(), minlength=self.size + 1)[:-1]
            ranges[:] = np.transpose([ones == windows, ones > 0])
            ranges[list(self.dense)] = np.transpose([self.numbers.min(1), self.numbers.max(1)])
        return ranges

    def scatter(self) -> np.ndarray:
        """The (terms, terms) sums of squares and products about the means."""
        centred = self.numbers - self.numbers.mean(axis=1, keepdims=True)
        width = self.size + 1  # The last row and column are those of the reference levels.
        dense = list(self.dense)
        products = np.zeros((width, width))
        # Factors with factors: the windows that have both levels, less n_i n_j / windows.
        for codes in self.codes:
            pairs = (codes * width + self.codes).ravel()
            products += np.bincount(pairs, minlength=width**2).reshape(width, width)
        ones = np.diag(products).copy()
        products -= np.outer(ones, ones) / self.codes.shape[1]
        # Factors with numbers, which are centred already.
        for codes in self.codes:
            for term, row in zip(dense, centred, strict=True):
                products[term] += np.bincount(codes, row, width)
        products[:, dense] = products[dense].T
        products[np.ix_(dense, dense)] = centred @ centred.T
        return products[:-1, :-1]
