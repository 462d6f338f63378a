"""Products with a large response, which skip the cells that are as good as zero."""

import numpy as np

from gpunfold.basics.arrays import Array, floats

# The rows in a block. Fewer would follow the band more closely, but need more separate products.
_BLOCK_ROWS = 100
# Smaller matrices gain nothing from blocks.
_FEWEST_CELLS = 100_000
# A term below this share of a sum is lost to rounding.
_ROUNDING = 1e-16


class Banded:
    """A matrix R[reco, truth] in blocks of rows, each with the range of columns that reach it.

    A cell is left out if adding it would change neither its row's sum nor its column's, with the
    truth about as in `shape`.
    """

    def __init__(self, matrix: Array, shape: Array) -> None:
        self._n_truth = matrix.shape[1]
        # Each block's rows, columns and cells.
        self._blocks: list[tuple[slice, slice, Array]] = []
        if matrix.size < _FEWEST_CELLS:
            self._blocks = [(slice(None), slice(None), matrix)]
            return
        column_sums = np.abs(matrix).sum(axis=0) * shape
        for start in range(0, len(matrix), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            events = np.abs(matrix[rows]) * shape
            row_sums = events.sum(axis=1, keepdims=True)
            kept = events > _ROUNDING * np.minimum(row_sums, column_sums)
            reached = kept.any(axis=0)
            # From the first column that has a kept cell to the last.
            columns = slice(reached.argmax(), len(reached) - reached[::-1].argmax())
            self._blocks.append((rows, columns, np.where(kept, matrix[rows], 0)[:, columns]))

    def times(self, right: Array) -> Array:
        """Return R X, for X[toy, truth, column]."""
        parts = [block @ right[:, columns] for _, columns, block in self._blocks]
        return floats(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))

    def gram(self, weights: Array) -> Array:
        """Return Rᵀ diag(w) R as [toy, truth, truth], for the weights w[toy, reco]."""
        total = np.zeros((len(weights), self._n_truth, self._n_truth))
        for rows, columns, block in self._blocks:
            product = block.T @ (block * weights[:, rows, None])
            if product.shape == total.shape and len(self._blocks) == 1:
                return floats(product)
            total[:, columns, columns] += product
        return total
