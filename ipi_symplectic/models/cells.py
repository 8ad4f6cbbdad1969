"""Cells whose rows are lattice vectors, with a row of zeros for an open direction."""

import numpy as np


def completed(cell: np.ndarray) -> np.ndarray:
    """Return the cell with unit vectors, normal to the others, in its open directions."""
    is_open = ~cell.any(axis=1)
    if not is_open.any():
        return cell
    box = cell.copy()
    box[is_open] = np.linalg.svd(cell)[2][3 - is_open.sum() :]
    return box
