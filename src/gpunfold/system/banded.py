"""Products with a large response, which skip the cells that are as good as zero."""

import numpy as np

from gpunfold.basics.arrays import Array, floats

_ROWS = 100
# Smaller matrices gain nothing.
_FEWEST_CELLS = 100_000


class Banded:
    """A matrix [reco, truth] in blocks of rows, each with the range of columns that reach it.

    A cell is left out if adding it would change neither its row's sum nor its column's, with the
    truth about as in `shape`.
    """

    def __init__(self, matrix: Array, shape: Array) -> None:
        self._size = matrix.shape[1]
        self._blocks: list[tuple[slice, slice, Array]] = []
        if matrix.size < _FEWEST_CELLS:
            self._blocks = [(slice(None), slice(None), matrix)]
            return
        sums = np.abs(matrix).sum(axis=0) * shape
        for start in range(0, len(matrix), _ROWS):
            rows = slice(start, start + _ROWS)
            events = np.abs(matrix[rows]) * shape
            felt = events > 1e-16 * np.minimum(events.sum(axis=1, keepdims=True), sums)
            reached = felt.any(axis=0)
            columns = slice(reached.argmax(), len(reached) - reached[::-1].argmax())
            self._blocks.append((rows, columns, np.where(felt, matrix[rows], 0)[:, columns]))

    def times(self, right: Array) -> Array:
        """R X, for X[toy, truth, column]."""
        parts = [block @ right[:, columns] for _, columns, block in self._blocks]
        return floats(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))

    def gram(self, weights: Array) -> Array:
        """Rᵀ diag(weights[toy]) R."""
        total = np.zeros((len(weights), self._size, self._size))
        for rows, columns, block in self._blocks:
            product = block.T @ (block * weights[:, rows, None])
            if product.shape == total.shape and len(self._blocks) == 1:
                return floats(product)
            total[:, columns, columns] += product
        return total
