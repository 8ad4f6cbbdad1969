"""The smooth Coulomb force against plain sums over waves and over images."""

import itertools

import numpy as np
import pytest
from ase import Atoms
from scipy.special import erf, erfc
from support.kernels import GEOMETRIES, random_request

from ipi_symplectic.errors import InputError
from ipi_symplectic.models.coulomb import forces as coulomb
from ipi_symplectic.models.coulomb.forces import smooth_coulomb
from ipi_symplectic.models.coulomb.in_torch import on_mesh
from ipi_symplectic.models.coulomb.mesh import mesh_for
from ipi_symplectic.models.interface import Place
from ipi_symplectic.potentials.ewald import ewald
from ipi_symplectic.units import COULOMB

WIDTH = 1.7


def system(geometry, atoms=27, neutral=True):
    request = random_request(3, geometry, atoms=atoms)
    charges = np.random.default_rng(0).normal(size=len(request.numbers))
    return charges - neutral * charges.mean(), request.positions, request.cell


def over_images(charges, positions, cell, reach, interaction):
    """The energy of all pairs, with the images up to so many cells away."""
    ranges = [range(-reach, reach + 1) if row.any() else [0] for row in cell]
    shifts = np.array(list(itertools.product(*ranges))) @ cell
    vectors = positions[:, None] - positions + shifts[:, None, None]
    r = np.linalg.norm(vectors, axis=-1).clip(min=1e-9)
    return 0.5 * COULOMB * charges @ interaction(r).sum(0) @ charges


def gaussian(r):
    return erf(r / (2**0.5 * WIDTH)) / r


def slope(energy, size=1e-4):
    return (energy(size) - energy(-size)) / (2 * size)


@pytest.mark.parametrize("stretch", [1, 8], ids=["dense", "mostly empty"])
def test_it_is_what_ewalds_sum_of_points_has_beyond_its_short_part(stretch):
    charges, positions, cell = system("triclinic")
    cell = stretch * cell

    def expected(x):
        def short(r):
            return np.where(r > 1e-6, erfc(r / (2**0.5 * WIDTH)) / r, -gaussian(r))

        points = ewald(x, charges, Atoms(cell=cell, pbc=True))[0]
        return points - over_images(charges, x, cell, 2, short)

    found = smooth_coulomb(charges, positions, cell, WIDTH, virial=True)
    assert found.energy == pytest.approx(expected(positions), abs=5e-3)
    work = slope(lambda t: expected(positions + t * found.forces), 1e-2)
    assert -work == pytest.approx(np.square(found.forces).sum(), rel=1e-2)


def test_a_lone_charge_has_the_madelung_energy_of_its_background():
    found = smooth_coulomb(np.ones(1), np.full((1, 3), 0.3), 20 * np.eye(3), WIDTH, virial=True)
    madelung = -0.5 * COULOMB * 2.837297 / 20
    assert found.energy - 0.5 * COULOMB * gaussian(1e-9) == pytest.approx(madelung, rel=1e-3)
    np.testing.assert_allclose(found.virial, madelung / 3 * np.eye(3), atol=2e-3)


@pytest.mark.parametrize("geometry", ["slab", "wire", "cluster"])
def test_no_image_is_felt_across_an_open_direction(geometry):
    charges, positions, cell = system(geometry, atoms=8)
    mesh = mesh_for(cell, positions, WIDTH)
    found = coulomb._on_mesh(mesh, charges, positions, True, Place())

    def expected(x):  # A slab's sum converges as 1/reach.
        near, far = (over_images(charges, x, cell, reach, gaussian) for reach in (30, 60))
        return (60.5 * far - 30.5 * near) / 30 if geometry == "slab" else far

    assert found.energy == pytest.approx(expected(positions), rel=1e-3)
    move = np.random.default_rng(1).normal(size=positions.shape)
    work = slope(lambda t: expected(positions + t * move))
    assert -work == pytest.approx((found.forces * move).sum(), rel=3e-3)


@pytest.mark.parametrize("atoms", [8, 343], ids=["few", "many"])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_forces_and_virial_are_derivatives_of_the_energy(geometry, atoms):
    charges, positions, cell = system(geometry, atoms, neutral=geometry in ("slab", "wire"))
    found, rng = smooth_coulomb(charges, positions, cell, WIDTH, True), np.random.default_rng(1)
    move, strain = rng.normal(size=positions.shape), rng.normal(size=(3, 3))

    def moved(t):
        return smooth_coulomb(charges, positions + t * move, cell, WIDTH, True).energy

    def strained(t):
        deformation = np.eye(3) + t * strain
        state = (positions @ deformation, cell @ deformation)
        return smooth_coulomb(charges, *state, WIDTH, True).energy

    assert -slope(moved) == pytest.approx((found.forces * move).sum(), rel=1e-5, abs=1e-7)
    # The mesh of an open direction is not strained, so its own error shows there.
    share = 1e-5 if cell.any(axis=1).all() else 3e-3
    work, size = (found.virial * strain).sum(), np.linalg.norm(found.virial)
    assert -slope(strained, 1e-5) == pytest.approx(work, abs=share * 3 * size + 1e-6)


@pytest.mark.parametrize("geometry", ["triclinic", "tiny cell", "slab", "far images"])
def test_torch_agrees_with_the_native_mesh(geometry):
    charges, positions, cell = system(geometry)
    mesh = mesh_for(cell, positions, WIDTH)
    native = coulomb._natively(1, "portable", mesh, charges, positions, True)
    for ours, theirs in zip(on_mesh("cpu", mesh, charges, positions, True), native, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def test_threads_do_not_change_a_bit():
    system_of_many = system("triclinic", atoms=8000)
    one, three = (smooth_coulomb(*system_of_many, WIDTH, True, Place("cpu", n)) for n in (1, 3))
    assert all(map(np.array_equal, one, three))


def test_a_mesh_that_would_fill_the_memory_is_refused():
    positions = np.random.default_rng(0).uniform(0, 1500, (5000, 3))
    with pytest.raises(InputError, match="flown away"):
        smooth_coulomb(np.ones(len(positions)), positions, np.zeros((3, 3)), WIDTH)
