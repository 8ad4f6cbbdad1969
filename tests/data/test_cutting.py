"""A piece of a large system is matter of the same kind, judged by its potential and geometry."""

import numpy as np
import pytest
from ase.build import bulk, fcc100, fcc111
from ase.calculators.emt import EMT
from ase.neighborlist import neighbor_list
from ase.units import kB

from ipi_symplectic.data.cutting import cut_around, typical_pieces
from ipi_symplectic.demo.comparison import SYSTEMS


def hot(atoms, spread=0.15):
    atoms.rattle(spread, seed=1)
    return atoms


def askew(liquid):
    """Return a large drop of it, whose periods lie along none of the axes, and its middle atom."""
    drop = liquid * 4
    drop.rotate(37, (1, 2, 4.3))
    drop.pbc = False
    return drop, int(np.square(drop.positions - drop.positions.mean(axis=0)).sum(axis=1).argmin())


def neighbours(atoms, cutoff):
    return np.bincount(neighbor_list("i", atoms, cutoff), minlength=len(atoms))


def energy(atoms):
    return EMT().get_potential_energy(atoms) / len(atoms)


@pytest.mark.parametrize(
    "crystal",
    [
        bulk("Al", a=4.05, cubic=True) * 10,
        bulk("Al", a=4.05, cubic=True) * 4,
        bulk("Cu", a=3.68) * 12,
        bulk("Mg", a=3.2) * (12, 12, 6),
        bulk("Cu", a=3.68, cubic=True) * (3, 3, 20),
    ],
    ids=["cubic", "small", "primitive", "hexagonal", "long"],
)
def test_a_vacancy_stays_the_only_defect(crystal):
    cutoff = 1.2 * neighbor_list("d", crystal[:40], 4).min()
    atoms = hot(crystal.copy(), 0.04)
    del atoms[17]
    beside = int(neighbours(atoms, cutoff).argmin())
    piece = cut_around(atoms, beside)
    assert 60 < len(piece) < 200
    assert np.bincount(neighbours(piece, cutoff))[11:].tolist() == [12, len(piece) - 12]
    assert piece.get_volume() / (len(piece) + 1) == pytest.approx(
        crystal.get_volume() / len(crystal), rel=0.01
    )


def test_a_hot_salt_keeps_its_sites_and_its_formula():
    piece = cut_around(hot(bulk("NaCl", "rocksalt", a=5.7, cubic=True) * 6, 0.25), 5)
    assert piece.get_chemical_formula(empirical=True) == "ClNa"
    assert piece.get_volume() / len(piece) == pytest.approx(5.7**3 / 8, rel=0.02)


def test_a_random_alloy_keeps_its_lattice():
    alloy = hot(bulk("Ni", a=3.6, cubic=True) * 7, 0.04)
    alloy.numbers = np.random.default_rng(0).integers(24, 29, len(alloy))
    piece = cut_around(alloy, 5)
    assert len(piece) == 108 and set(neighbours(piece, 3.0)) == {12}


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("face", [fcc100, fcc111])
@pytest.mark.parametrize("atom", [0, -1])
def test_a_thick_slab_gives_a_thin_one_of_whole_layers(face, periodic, atom):
    slab = hot(face("Al", (8, 8, 16), a=4.05, vacuum=6, periodic=periodic), 0.04)
    piece = cut_around(slab, atom)
    counts = np.bincount(neighbours(piece, 3.4))
    assert 50 < len(piece) < 200 and np.count_nonzero(counts) == 2
    assert counts.nonzero()[0][0] == neighbours(slab, 3.4).min()


def test_a_slab_is_learned_from_its_bulk_and_its_surface_and_a_crystal_from_one_piece():
    bulk_piece, surface = typical_pieces(fcc111("Al", (8, 8, 20), a=4.05, vacuum=6, periodic=True))
    assert neighbours(bulk_piece, 3.4).min() == 12 and neighbours(surface, 3.4).min() == 9
    assert len(typical_pieces(hot(bulk("Al", a=4.05, cubic=True) * 5))) == 1


def test_a_liquid_keeps_its_density_and_its_molecules():
    water = SYSTEMS["water"].atoms()
    piece = cut_around(*askew(water))
    assert 60 < len(piece) < 160 and piece.get_chemical_formula(empirical=True) == "H2O"
    assert piece.symbols[:3].get_chemical_formula() == "H2O"
    assert neighbours(piece, 1.2).tolist() == [2 if z == 8 else 1 for z in piece.numbers]
    assert neighbor_list("d", piece[piece.numbers == 8], 3).min() > 2.3
    density = len(water) / water.get_volume()
    assert len(piece) / piece.get_volume() == pytest.approx(density, rel=0.12)


def test_a_melt_has_no_hard_overlap():
    melt = SYSTEMS["argon"].atoms()
    melt.set_cell(melt.cell * np.cbrt(18.5 * len(melt) / melt.get_volume()), scale_atoms=True)
    melt.symbols[:] = "Al"
    piece = cut_around(*askew(melt))
    assert piece.get_volume() / len(piece) == pytest.approx(18.5, rel=0.06)
    assert energy(piece) < energy(melt) + 1.5 * kB * 1200


def test_what_cannot_be_cut_stays_whole():
    small, charged = bulk("Al", cubic=True) * 3, bulk("Al", cubic=True) * 6
    charged.info["charge"] = 1
    chain = bulk("C", "sc", a=1.5) * (300, 1, 1)
    chain.symbols[::3], chain.positions[::3, 1], chain.pbc = "H", 0.0, False
    chain.positions *= 0.7
    for atoms in (small, charged, chain):
        assert cut_around(atoms, 0) == atoms
