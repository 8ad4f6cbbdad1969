"""The test that a socket client must pass before it gets work."""

import threading
from collections.abc import Callable

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.potentials.guard import TRIES
from ipi_symplectic.potentials.identity import difference


class ClientTrial:
    """Checks that a client works in the cell that it is sent, and has the potential of the others.

    :param atoms: a structure with forces on it, in a cell as deformed as any to come.
    """

    def __init__(self, atoms: Atoms) -> None:
        self._atoms, self._lock = atoms, threading.Lock()
        self._accepted: np.ndarray | None = None

    def require_sound(self, forces_of: Callable[[Atoms], np.ndarray]) -> None:
        """Refuse the client that gives these forces, if it would give wrong labels."""
        atoms = self._atoms.copy()

        def compute(positions: np.ndarray) -> np.ndarray:
            atoms.positions = positions
            for _ in range(TRIES):
                if np.isfinite(forces := forces_of(atoms)).all():
                    return forces
            raise InputError("a client returned NaN forces; look for overlapping atoms")

        positions, lattice = self._atoms.positions, atoms.cell.array[atoms.pbc]
        forces = compute(positions)
        if len(lattice):
            # Moving atoms by a lattice vector changes nothing, unless the client has another cell.
            moves = np.vstack([np.zeros(3), lattice])
            moved = positions + moves[np.arange(len(atoms)) % len(moves)]
            if miss := difference(forces, compute, moved):
                raise InputError(
                    "a client does not work in the cell that it is sent: its forces change by "
                    f"{miss:.0%} when atoms move by a lattice vector. Let its box change and "
                    "tilt; in LAMMPS, put `change_box all triclinic` before `fix ipi`"
                )
        with self._lock:
            if self._accepted is None:
                self._accepted = forces
        if miss := difference(self._accepted, compute, positions, found=forces):
            raise InputError(
                f"a client gives forces that differ by {miss:.1%} from those of the first; start "
                "all with the same potential and the same atoms"
            )
