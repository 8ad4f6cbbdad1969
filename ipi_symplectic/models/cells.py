"""Cells whose rows are lattice vectors, with a row of zeros for an open direction."""

import numpy as np

from ipi_symplectic.errors import InputError

#: No matter packs this many atoms into a cut-off sphere; the unit of length must be wrong.
MOST_NEIGHBOURS = 4000


def completed(cell: np.ndarray) -> np.ndarray:
    """Return the cell with unit vectors, normal to the others, in its open directions."""
    if cell.ndim > 2:  # several cells
        return np.array([completed(each) for each in cell])
    is_open = ~cell.any(axis=1)
    if not is_open.any():
        return cell
    box = cell.copy()
    box[is_open] = np.linalg.svd(cell)[2][3 - is_open.sum() :]
    return box


def too_dense(atoms: int, cell: np.ndarray) -> InputError:
    """Return the error for a system with more neighbours per atom than any matter has."""
    where = f"in {abs(np.linalg.det(cell)):.3g} Å³" if cell.any(axis=1).all() else "in this space"
    return InputError(
        f"{atoms} atoms {where} are too dense for any material; check the cell and its units"
    )
