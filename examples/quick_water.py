"""q-TIP4P/f water in a small cube, compiled by numba, for references that must be long.

It is the potential of the ``qtip4pf`` calculator, with which it is compared before its first use.
Each charge is screened by a cloud that ends at half the cube's side, so that Ewald's sum over pairs
is a polynomial over nearest images. The charges' sums are in single precision.
"""

import math

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree
from numpy.polynomial import Polynomial
from scipy.special import factorial2, spherical_jn

from ipi_symplectic import load_calculator

CHARGE, GAMMA = 0.5564, 0.73612
SIGMA, EPSILON, CUTOFF = 5.96946 * Bohr, 2.95147e-4 * Hartree, 9.0
DEPTH, ALPHA, BOND = 0.185 * Hartree, 1.21 / Bohr, 1.78 * Bohr
BEND, ANGLE = 0.07 * Hartree, math.radians(107.4)
#: A cloud's density is (1 − x²) to this power, at a share x of its radius.
POWER = 8
#: The waves have at most this many periods in the cube. Shorter ones hold 1e-4 of a cloud.
ORDERS = 6
#: In eV/Å, the largest difference from the forces of ``qtip4pf``.
TOLERANCE = 1e-3

_SHELLS = (Polynomial([1, 0, -1]) ** POWER * Polynomial([0, 0, 1])).integ()
_ENCLOSED = _SHELLS.coef / _SHELLS(1)
#: In powers of x², the highest first: a cloud's field over x, and its potential.
_FIELD = tuple(np.float32(_ENCLOSED[3::2][::-1]))
_POTENTIAL = tuple(np.float32((1 - Polynomial(_ENCLOSED[2:]).integ(lbnd=1)).coef[::2][::-1]))


def _within_molecules(bonds: np.ndarray, forces: np.ndarray) -> tuple[float, float]:
    """Add the stretches and the bend to (molecules, 3, 3); return their energy and Σ r·F."""
    energy = virial = 0.0
    for m in range(len(bonds)):
        a, b = bonds[m, 0], bonds[m, 1]
        first = math.sqrt(a[0] ** 2 + a[1] ** 2 + a[2] ** 2)
        lengths = first, math.sqrt(b[0] ** 2 + b[1] ** 2 + b[2] ** 2)
        cosine = (a[0] * b[0] + a[1] * b[1] + a[2] * b[2]) / (lengths[0] * lengths[1])
        bend = math.acos(cosine) - ANGLE
        energy += BEND * bend**2
        for h in range(2):
            x = ALPHA * (lengths[h] - BOND)
            push = -DEPTH * ALPHA * (2 * x - 3 * x**2 + 7 / 3 * x**3)
            turn = 2 * BEND * bend / (lengths[h] * math.sqrt(1 - cosine**2))
            energy += DEPTH * (x**2 - x**3 + 7 / 12 * x**4)
            virial += push * lengths[h]
            for k in range(3):
                own, other = bonds[m, h, k] / lengths[h], bonds[m, 1 - h, k] / lengths[1 - h]
                force = push * own + turn * (other - cosine * own)
                forces[m, 1 + h, k] += force
                forces[m, 0, k] -= force
    return energy, virial


def _between_oxygens(places: np.ndarray, side: float, forces: np.ndarray) -> tuple[float, float]:
    """The same for Lennard-Jones, given the oxygens' fractions of the cube, (3, molecules)."""
    energy = virial = 0.0
    u, v, w = places[0], places[1], places[2]
    for i in range(len(u)):
        fx = fy = fz = 0.0
        for j in range(len(u)):
            x, y, z = u[i] - u[j], v[i] - v[j], w[i] - w[j]
            x, y, z = side * (x - np.rint(x)), side * (y - np.rint(y)), side * (z - np.rint(z))
            square = x * x + y * y + z * z
            inverse = 1 / square if (square > 0) & (square < CUTOFF**2) else 0.0
            sixth = (SIGMA**2 * inverse) ** 3
            work = 24 * EPSILON * sixth * (2 * sixth - 1)
            energy, virial = energy + 2 * EPSILON * sixth * (sixth - 1), virial + work / 2
            fx, fy, fz = fx + work * inverse * x, fy + work * inverse * y, fz + work * inverse * z
        forces[i, 0, 0] += fx
        forces[i, 0, 1] += fy
        forces[i, 0, 2] += fz
    return energy, virial


def _screened_pairs(places: np.ndarray, charges: np.ndarray, fields: np.ndarray) -> float:
    """Add the fields (3, sites) in a cube of side 1, and return the energy, in Gaussian units."""
    zero, one, two, energy = np.float32(0), np.float32(1), np.float32(2), 0.0
    u, v, w = places[0], places[1], places[2]
    for i in range(len(charges)):
        first = np.int32(i - i % 3)
        potential = fx = fy = fz = zero
        for j in range(len(charges)):
            x, y, z = u[i] - u[j], v[i] - v[j], w[i] - w[j]
            x, y, z = two * (x - np.rint(x)), two * (y - np.rint(y)), two * (z - np.rint(z))
            square, cloud, field = x * x + y * y + z * z, zero, zero
            for coefficient in _POTENTIAL:
                cloud = cloud * square + coefficient
            for coefficient in _FIELD:
                field = field * square + coefficient
            is_own = np.uint32(np.int32(j) - first) < np.uint32(3)
            inverse = zero if is_own else one / np.sqrt(square)
            charge = charges[j] if square < one else zero
            potential += charge * (inverse - cloud)
            push = charge * (inverse * inverse * inverse - field)
            fx, fy, fz = fx + push * x, fy + push * y, fz + push * z
        energy += charges[i] * potential
        fields[0, i] += 4 * fx
        fields[1, i] += 4 * fy
        fields[2, i] += 4 * fz
    return energy


def _clouds(
    places: np.ndarray,
    charges: np.ndarray,
    waves: np.ndarray,
    weights: np.ndarray,
    fields: np.ndarray,
) -> float:
    """The same for the clouds, given half of the waves' orders, (waves, 3), and their energies."""
    count, energy = len(charges), 0.0
    real, imaginary = np.empty((2, 3, 2 * ORDERS + 1, count), np.float32)
    for axis in range(3):
        for j in range(count):
            angle = np.float32(2 * math.pi) * places[axis, j]
            turn, phase = complex(math.cos(angle), math.sin(angle)), 1 + 0j
            for n in range(ORDERS + 1):
                real[axis, ORDERS + n, j] = real[axis, ORDERS - n, j] = phase.real
                imaginary[axis, ORDERS + n, j] = phase.imag
                imaginary[axis, ORDERS - n, j] = -phase.imag
                phase *= turn
    cosines, sines = np.empty(count, np.float32), np.empty(count, np.float32)
    for w in range(len(waves)):
        a, b, c = waves[w, 0] + ORDERS, waves[w, 1] + ORDERS, waves[w, 2] + ORDERS
        even = odd = np.float32(0)
        for j in range(count):
            re = real[0, a, j] * real[1, b, j] - imaginary[0, a, j] * imaginary[1, b, j]
            im = real[0, a, j] * imaginary[1, b, j] + imaginary[0, a, j] * real[1, b, j]
            cosines[j] = re * real[2, c, j] - im * imaginary[2, c, j]
            sines[j] = re * imaginary[2, c, j] + im * real[2, c, j]
            even, odd = even + charges[j] * cosines[j], odd + charges[j] * sines[j]
        energy += weights[w] * (even * even + odd * odd)
        scale = np.float32(4 * math.pi * weights[w])
        ka, kb, kc = np.float32(waves[w, 0]), np.float32(waves[w, 1]), np.float32(waves[w, 2])
        for j in range(count):
            push = scale * (even * sines[j] - odd * cosines[j])
            fields[0, j] += ka * push
            fields[1, j] += kb * push
            fields[2, j] += kc * push
    return energy


def _waves() -> tuple[np.ndarray, np.ndarray]:
    """Return one of each pair of opposite waves, and its energy over |Σ q·exp(ikr)|²."""
    waves = np.indices([2 * ORDERS + 1] * 3).reshape(3, -1).T - ORDERS
    waves = waves[len(waves) // 2 + 1 :]
    waves = waves[np.linalg.norm(waves, axis=1) < ORDERS + 0.5]
    angles = math.pi * np.linalg.norm(waves, axis=1)
    form = factorial2(2 * POWER + 3) * spherical_jn(POWER + 1, angles) / angles ** (POWER + 1)
    return np.ascontiguousarray(waves), math.pi * form / angles**2


class QuickWater:
    """The potential for these atoms, which are in the order O, H, H."""

    def __init__(self, atoms: Atoms) -> None:
        import numba

        compiled = numba.njit(fastmath=True, error_model="numpy")
        self._molecules, self._oxygens = compiled(_within_molecules), compiled(_between_oxygens)
        self._pairs, self._clouds = compiled(_screened_pairs), compiled(_clouds)
        self._waves = _waves()
        self._charges = np.tile(np.float32([-2, 1, 1]) * np.float32(CHARGE), len(atoms) // 3)
        forces = self.evaluate(atoms.positions, atoms.cell[0, 0])[1]
        true = load_calculator("qtip4pf").get_forces(atoms)
        np.testing.assert_allclose(forces, true, rtol=0, atol=TOLERANCE)

    def evaluate(self, positions: np.ndarray, side: float) -> tuple[float, np.ndarray, float]:
        """Return the energy in eV, the forces (n, 3) in eV/Å and the virial's trace in eV."""
        sites = positions.reshape(-1, 3, 3) / side
        bonds = sites[:, 1:] - sites[:, :1]
        bonds -= np.rint(bonds)
        oxygens = sites[:, 0].T.copy()
        sites[:, 0] += (1 - GAMMA) / 2 * (bonds[:, 0] + bonds[:, 1])
        places = (sites - np.rint(sites)).reshape(-1, 3).T.astype(np.float32, order="C")
        fields, unit = np.zeros_like(places), Hartree * Bohr / side
        coulomb = self._pairs(places, self._charges, fields)
        coulomb = unit * (coulomb + self._clouds(places, self._charges, *self._waves, fields))
        forces = (fields * self._charges).T.astype(float, order="C").reshape(-1, 3, 3)
        forces *= unit / side
        forces[:, 1:] += (1 - GAMMA) / 2 * forces[:, :1]
        forces[:, 0] *= GAMMA
        inner, outer = self._molecules(side * bonds, forces), self._oxygens(oxygens, side, forces)
        # Coulomb's energy is of degree −1 in the positions, so it is its own virial.
        return coulomb + inner[0] + outer[0], forces.reshape(-1, 3), coulomb + inner[1] + outer[1]
