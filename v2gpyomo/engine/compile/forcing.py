"""Rows that hold only with every column at a bound, as for a full car that is away or cannot discharge.

They leave an interior-point solver no interior, and it then stalls or calls the problem infeasible.
"""

import numpy as np
import scipy.sparse as sp

NO_ROOM = 9e-7  # in a row; less than presolve takes for a broken one
_NO_PLAY = 1e-5  # in a column


def fix_forced(
    matrix: sp.csr_matrix, row_bounds: np.ndarray, lower: np.ndarray, upper: np.ndarray, suspects: np.ndarray
) -> None:
    """Close `lower` and `upper` on what the `suspects` force, and on what follows from that."""
    by_column, waiting = matrix.tocsc(), suspects.tolist()
    # One row forces the next along a car's day, which is too serial for arrays.
    while waiting:
        row = waiting.pop()
        entries = slice(*matrix.indptr[row : row + 2])
        terms = list(zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True))
        free = [(column, value) for column, value in terms if value and lower[column] < upper[column]]
        if not free:
            continue
        room = min(NO_ROOM, _NO_PLAY * min(abs(value) for _, value in free))
        for sign, limit in zip((1, -1), row_bounds[row], strict=True):
            furthest = sum(value * (upper if sign * value > 0 else lower)[at] for at, value in terms if value)
            if np.isfinite(limit) and sign * (furthest - limit) <= room:
                for column, value in free:
                    lower[column] = upper[column] = (upper if sign * value > 0 else lower)[column]
                    waiting += by_column.indices[slice(*by_column.indptr[column : column + 2])].tolist()
                break
