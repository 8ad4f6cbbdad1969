"""However LAMMPS splits the mesh of a model with charges, its steps are the Python stepper's."""

from dataclasses import replace

import numpy as np
import pytest
from ase import units
from support.lammps_runs import MARKS, TWO_LAYERS, crystal, stepped

from ipi_symplectic.models.interface import Charges
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.storage import read_stored, write_stored

pytestmark = MARKS
SKEWED = np.array([[2, 0, 0], [1, 2, 0], [-1, 1, 2]]) * 6.1


@pytest.fixture
def model(tmp_path):
    """GeTe with charges that do not add up to zero."""
    stored, path = read_stored(builtin_path(TWO_LAYERS)), tmp_path / "charged.safetensors"
    charges = Charges({32: 0.5, 52: -0.45}, 1.8, 0.96)
    write_stored(path, replace(stored, info=replace(stored.info, charges=charges)))
    return str(path)


def assert_follows(run, atoms, model, tolerance=1e-5, **options):
    end, results = stepped(atoms, model, 3, **options)
    assert (
        np.abs(end.positions - stepped(atoms, TWO_LAYERS, 3, **options)[0].positions).max() > 0.01
    )
    np.testing.assert_allclose(run.positions, end.positions, rtol=0, atol=tolerance)
    stresses = np.array([r.impulse for r in [results[0], *results]]) / 30 / units.bar
    stresses /= run.column("Volume")[:, None, None]
    pressures = np.trace(stresses, axis1=1, axis2=2) / 3
    np.testing.assert_allclose(run.column("Press"), pressures, atol=1e5 * tolerance)
    np.testing.assert_allclose(run.column("Pxy"), stresses[:, 0, 1], atol=1e5 * tolerance)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_triclinic_crystal(lammps, model, ranks):
    atoms = crystal(TWO_LAYERS)
    atoms.cell = SKEWED
    assert_follows(lammps.run(lammps.system(atoms, model), 3, ranks), atoms, model)


def test_a_long_cell_with_fixed_atoms_whose_ranks_hold_parts_of_the_mesh(lammps, model):
    atoms = crystal(TWO_LAYERS).repeat((1, 1, 3))
    atoms.arrays["momenta"][:8] = 0
    text = lammps.system(atoms, model, group="moving", before="group moving id 9:192")
    free = np.repeat(np.arange(len(atoms))[:, None] >= 8, 3, axis=1)
    assert_follows(lammps.run(text, 3, ranks=4), atoms, model, free=free)


@pytest.mark.parametrize("periodic", [(True, False, True), (False, False, False)])
def test_a_slab_and_a_cluster(lammps, model, periodic):
    """Python sums the cluster's pairs, so the mesh's own error shows."""
    atoms = crystal(TWO_LAYERS).repeat((2, 1, 1))
    atoms.pbc = periodic
    run = lammps.run(lammps.system(atoms, model, options="on_failure warn"), 3, ranks=2)
    assert_follows(run, atoms, model, tolerance=1e-5 if any(periodic) else 3e-4)


def test_ranks_without_atoms_or_planes(lammps, model):
    atoms = crystal(TWO_LAYERS)[:8]
    atoms.cell = [6.1, 6.1, 48.0]
    atoms.pbc = True
    text = "processors 1 1 8\n" + lammps.system(atoms, model, options="on_failure warn")
    assert_follows(lammps.run(text, 3, ranks=8), atoms, model)


def test_a_wire_is_refused(lammps, model):
    atoms = crystal(TWO_LAYERS)
    atoms.pbc = (False, False, True)
    assert "one periodic direction" in lammps.run(lammps.system(atoms, model), fails=True).output
