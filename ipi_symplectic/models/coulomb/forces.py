"""The energy of Gaussian charges with its exact derivatives, in any cell."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ipi_symplectic import blas
from ipi_symplectic.errors import InputError
from ipi_symplectic.models.coulomb.mesh import REACH, Mesh, mesh_for
from ipi_symplectic.models.interface import ONE_CORE, Place
from ipi_symplectic.models.native import library as c
from ipi_symplectic.units import COULOMB

#: A mesh of this many points costs no more than the calls around it.
_FEW_POINTS = 4096
#: With more, its arrays would take over 20 GB.
_MOST_POINTS = 2**28
#: The pairs of this many atoms take about 1 GB.
_MOST_IN_PAIRS = 4000
#: A thread needs this many atoms to repay starting it.
_ATOMS_PER_THREAD = 2000


class Coulomb(NamedTuple):
    """In eV and Å. The energy includes each charge's own; it and the virial are 0 unless wanted."""

    energy: float
    forces: np.ndarray
    virial: np.ndarray


def smooth_coulomb(
    charges: np.ndarray,
    positions: np.ndarray,
    cell: np.ndarray,
    width: float,
    virial: bool = False,
    place: Place = ONE_CORE,
) -> Coulomb:
    """Return the sum of qq′·erf(r/(√2·width))/r over all pairs and images.

    :param charges: (n,) in e. A periodic cell that is not neutral gets a uniform background.
    :param positions: finite, (beads·n, 3) in Å. Beads do not feel one another, and add up.
    :param cell: lattice vectors in rows, (3, 3) in Å; a row of zeros is an open direction.
    :param virial: whether it and the energy are wanted.
    """
    mesh = mesh_for(cell, positions, width)
    points = math.prod(mesh.shape)
    if points <= max(len(charges) ** 2, 2 * _FEW_POINTS) or len(charges) > _MOST_IN_PAIRS:
        return _on_mesh(mesh, charges, positions, virial, place)
    # Few atoms in much space: pairs take the place of the mesh, or of all but a coarse one.
    if not cell.any():
        return _of_beads(charges, positions, cell, width, math.inf)
    wide = width * 2 ** (round(math.log2(points / _FEW_POINTS)) / 3)
    far = _on_mesh(mesh_for(cell, positions, wide), charges, positions, virial, place)
    near = _of_beads(charges, positions, cell, width, wide)
    return Coulomb(far.energy + near.energy, far.forces + near.forces, far.virial + near.virial)


def _on_mesh(
    mesh: Mesh, charges: np.ndarray, positions: np.ndarray, virial: bool, place: Place
) -> Coulomb:
    if math.prod(mesh.shape) * (len(positions) // len(charges)) > _MOST_POINTS:
        raise InputError(
            f"the charges of {len(charges)} atoms need a mesh of {mesh.shape} points, which is too "
            "large; look for atoms that have flown away, or spread the system with LAMMPS"
        )
    forces, power, energy = _solver(place)(mesh, charges, positions, virial)
    if power is None:
        return Coulomb(0.0, forces, np.zeros((3, 3)))
    with blas.one_thread():
        total = mesh.virial(power)
        if not all(mesh.periodic):  # Along an open direction, it is Σ r⊗F.
            normals = np.reshape(mesh.vectors, (3, 3))[~np.array(mesh.periodic)]
            opened = np.linalg.pinv(normals) @ normals
            outward = opened @ (positions - positions.mean(axis=0)).T @ forces
            total += outward + outward.T - outward @ opened
    return Coulomb(energy, forces, total)


#: The forces, and if they are wanted |FFT of the charges|² and the energy.
OnMesh = tuple[np.ndarray, np.ndarray | None, float]


@functools.cache
def _solver(place: Place) -> Callable[[Mesh, np.ndarray, np.ndarray, bool], OnMesh]:
    with contextlib.suppress(c.KernelMissing):
        if place.device == "cpu":
            return functools.partial(_natively, place.threads, c.usable_instructions()[0])
    from ipi_symplectic.models.coulomb.in_torch import on_mesh

    return functools.partial(on_mesh, place.device)


def _natively(
    threads: int,
    instructions: str,
    mesh: Mesh,
    charges: np.ndarray,
    positions: np.ndarray,
    with_power: bool,
) -> OnMesh:
    library, beads = c.installed_library(instructions), len(positions) // len(charges)
    positions, charges = (np.ascontiguousarray(array, float) for array in (positions, charges))
    threads = max(1, min(threads, len(positions) // _ATOMS_PER_THREAD))
    layout = c.SymMesh(
        mesh.shape, tuple(mesh.to_mesh.ravel().tolist()), threads=threads, beads=beads
    )
    atoms = (layout, len(charges), positions.ctypes.data, charges.ctypes.data)
    density = np.zeros((beads, *mesh.shape))
    if library.sym_spread(*atoms, density.ctypes.data):
        raise InputError(f"the charges have no mesh, since {library.sym_last_error().decode()}")
    waves, forces = fft.rfftn(density, mesh.shape, workers=threads), np.empty_like(positions)
    power = (waves.real**2 + waves.imag**2).sum(axis=0) if with_power else None
    waves *= mesh.influence
    potential = fft.irfftn(waves, mesh.shape, norm="forward", overwrite_x=True, workers=threads)
    potential = np.ascontiguousarray(potential)
    library.sym_gather(*atoms, potential.ctypes.data, forces.ctypes.data)
    return forces, power, 0.5 * blas.dot(density, potential) if with_power else 0.0


def _of_beads(
    charges: np.ndarray, positions: np.ndarray, cell: np.ndarray, width: float, wide: float
) -> Coulomb:
    beads = positions.reshape(-1, len(charges), 3)
    each = [_of_pairs(charges, bead, cell, width, wide) for bead in beads]
    energies, forces, virials = zip(*each, strict=True)
    return Coulomb(sum(energies), np.concatenate(forces), np.sum(virials, axis=0))


def _of_pairs(
    charges: np.ndarray, positions: np.ndarray, cell: np.ndarray, width: float, wide: float
) -> Coulomb:
    """Return what charges of one width have beyond those of a larger one."""
    if cell.any():
        from ipi_symplectic.neighbours import find_pairs

        first, second, vectors = find_pairs(positions, cell, REACH * wide, "ijD")
    else:
        first, second = np.triu_indices(len(charges), 1)
        vectors = positions[second] - positions[first]
    r = np.linalg.norm(vectors, axis=1).clip(min=1e-6)
    products, (a, b) = COULOMB * charges[first] * charges[second], 0.5**0.5 / np.r_[width, wide]
    energies = products * (special.erf(a * r) - special.erf(b * r)) / r
    bells = a * np.exp(-((a * r) ** 2)) - b * np.exp(-((b * r) ** 2))
    pushes = (energies - 2 / math.sqrt(math.pi) * products * bells) / r**2 * vectors.T
    count = len(charges)
    forces = [np.bincount(second, push, count) - np.bincount(first, push, count) for push in pushes]
    own = COULOMB * (a - b) / math.sqrt(math.pi) * charges @ charges
    virial = np.einsum("xp,py->xy", pushes, vectors)
    return Coulomb(energies.sum() + own, np.stack(forces, axis=1).astype(float), virial)
