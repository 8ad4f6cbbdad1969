"""However LAMMPS splits a system, its steps are those of the Python stepper."""

import re
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.calculators.eam import EAM
from support.lammps_runs import (
    EXPLICIT,
    IMPLICIT,
    MARKS,
    TWO_LAYERS,
    crystal,
    stepped,
    wheel_file,
)

from ipi_symplectic import StepRequest
from ipi_symplectic.cli.lammps import quoted
from ipi_symplectic.lammps.export import export_for_lammps
from ipi_symplectic.monitor.novelty import Novelty
from ipi_symplectic.monitor.tally import Tally

pytestmark = MARKS
BOTH_KINDS = pytest.mark.parametrize("model", [IMPLICIT, EXPLICIT])


def eam():
    return f"pair_style eam/fs\npair_coeff * * {wheel_file('lammps', 'Al_mm.eam.fs')} Al\n"


def assert_follows(run, atoms, model, steps=10, **options):
    end, results = stepped(atoms, model, steps, **options)
    assert np.abs(end.positions - atoms.positions).max() > 0.1
    np.testing.assert_allclose(run.positions, end.positions, rtol=0, atol=1e-5)
    return results


@BOTH_KINDS
@pytest.mark.parametrize("ranks", [1, 2, 3, 8])
def test_positions_pressure_and_gauges(lammps, model, ranks):
    atoms = crystal()
    run = lammps.run(lammps.system(atoms, model), ranks=ranks)
    results = assert_follows(run, atoms, model)
    # The first line has the pressure of the step that is about to be taken.
    stresses = np.array([r.impulse for r in [results[0], *results]]) / 30 / atoms.get_volume()
    pressures = np.trace(stresses, axis1=1, axis2=2) / 3
    np.testing.assert_allclose(run.column("Press"), pressures / units.bar, atol=1)
    np.testing.assert_allclose(run.column("Pxy"), stresses[:, 0, 1] / units.bar, atol=1)
    assert run.column("evaluations")[1:].tolist() == [r.evaluations for r in results]
    np.testing.assert_allclose(
        run.column("strangeness")[1:], [r.strangeness for r in results], 1e-3
    )
    tally = Tally()
    novelty = Novelty(tally)
    for result in results:
        novelty.follow(StepRequest(*[None] * 5, 30.0), result)
    assert run.column("novelty")[-1] == pytest.approx(tally.novelty, rel=1e-3)


def test_two_layers_and_two_elements_in_real_units_and_a_triclinic_box(lammps):
    atoms = crystal(TWO_LAYERS)
    atoms.cell = np.array([[2, 0, 0], [1, 2, 0], [-1, 1, 2]]) * 6.1
    run = lammps.run(lammps.system(atoms, TWO_LAYERS, "real"), steps=5, ranks=2)
    result = assert_follows(run, atoms, TWO_LAYERS, 5)[-1]
    pressure = np.trace(result.impulse) / 90 / atoms.get_volume() / (101325 * units.Pascal)
    assert run.column("Press")[-1] == pytest.approx(pressure, abs=1)


@BOTH_KINDS
def test_a_group_with_a_force_from_another_fix_and_a_potential(lammps, model):
    atoms, force = crystal(), [0.0, 0.03, -0.02]
    text = lammps.system(atoms, model, group="moving", before=eam() + "group moving id 25:108")
    run = lammps.run(text + "fix pull all addforce {} {} {}".format(*force), ranks=2)
    free = np.repeat(np.arange(108)[:, None] >= 24, 3, axis=1)
    assert_follows(run, atoms, model, free=free, force=force)
    np.testing.assert_allclose(run.positions[:24], atoms.positions[:24], atol=1e-12)


@BOTH_KINDS
def test_a_slab_with_a_rank_that_has_no_atoms(lammps, model):
    atoms = crystal(temperature=200)
    atoms.cell[2, 2], atoms.positions[:, 2] = 90, atoms.positions[:, 2] + 9
    text = "processors 1 1 3\n" + lammps.system(atoms, model, options="on_failure warn")
    run = lammps.run(text, steps=4, ranks=3)
    assert "Nlocal:             36 ave         108 max           0 min" in run.output
    assert_follows(run, atoms, model, 4)


def test_an_open_slab_that_is_balanced_and_sorted_as_it_runs(lammps):
    atoms = crystal(temperature=200)
    atoms.pbc[2] = False
    text = "atom_modify sort 2 3.0\ncomm_style tiled\n" + lammps.system(atoms)
    run = lammps.run(text + "fix even all balance 3 0.9 rcb", ranks=3)
    assert_follows(run, atoms, IMPLICIT)


@BOTH_KINDS
def test_ghosts_that_fall_short_are_chosen_again(lammps, model):
    atoms = crystal()
    atoms.set_velocities(atoms.get_velocities() + np.array([0.05, 0.02, 0.0]) / units.fs)
    run = lammps.run(
        lammps.system(atoms, model, options="on_failure warn", before="neighbor 0.2 bin"), ranks=2
    )
    assert_follows(run, atoms, model)


def test_a_restart_on_another_number_of_ranks_and_with_threads(lammps):
    atoms = crystal(cells=4)
    lammps.run(lammps.system(atoms) + "restart 5 middle.*", steps=5, ranks=3)
    text = "read_restart middle.5\nfix step all symplectic model.lammps Al threads 2"
    assert_follows(lammps.run(text, steps=5, ranks=2), atoms, IMPLICIT)


def test_a_box_that_changes_after_the_ghosts_were_sent(lammps):
    atoms = crystal()
    run = lammps.run(
        lammps.system(atoms) + "fix p all press/berendsen iso 0 0 1 modulus 7e5", ranks=2
    )
    volumes, centre = run.column("Volume"), np.diag(atoms.cell) / 2
    assert abs(volumes[-1] / volumes[0] - 1) > 1e-3
    for factor in (volumes[1:] / volumes[:-1]) ** (1 / 3):
        atoms, _ = stepped(atoms, IMPLICIT, 1)
        atoms.cell, atoms.positions = (
            factor * atoms.cell,
            centre + factor * (atoms.positions - centre),
        )
    np.testing.assert_allclose(run.positions, atoms.positions, rtol=0, atol=1e-5)


def test_the_potential_gives_energies_and_changes_nothing(lammps):
    atoms = crystal()
    text = lammps.system(atoms) + eam() + "fix heat all temp/csvr 600 600 0.3 7\n"
    seldom = lammps.run(text, thermo=10)
    positions, often = seldom.positions, lammps.run(text)
    assert np.array_equal(often.positions, positions)
    assert often.column("Press")[-1] == seldom.column("Press")[-1]
    potential, end = EAM(potential=str(wheel_file("lammps", "Al_mm.eam.fs"))), atoms.copy()
    end.positions = positions
    energies = [potential.get_potential_energy(state) for state in (atoms, end)]
    np.testing.assert_allclose(seldom.column("PotEng"), energies, atol=1e-3)


def test_the_potential_is_back_once_the_fix_is_gone(lammps):
    verlet = "fix verlet all nve\ntimestep 0.004\nrun 20\nunfix verlet\ntimestep 0.03\n"
    start, fix = lammps.system(crystal(), before=eam()).strip().rsplit("\n", 1)
    plain = lammps.run(f"{start}\n{verlet}{fix}", steps=0).positions
    after = lammps.run(f"{start}\n{fix}\nrun 0\nunfix step\n{verlet}{fix}", steps=0).positions
    np.testing.assert_allclose(after, plain, atol=1e-9)


def test_a_models_file_may_have_quotes_in_its_name(lammps):
    text = lammps.system(crystal())
    for name in ('a "b"', "a \"b\" 'c' d"):
        export_for_lammps(IMPLICIT, lammps.folder / name)
        assert_follows(lammps.run(text.replace("model.lammps", quoted(name))), crystal(), IMPLICIT)


def test_the_manuals_input(lammps):
    page = (Path(__file__).parents[2] / "docs" / "lammps.rst").read_text()
    text = re.search(r"plugin load .*?\n(.*?)\n +thermo_style", page, re.S)[1]
    export_for_lammps(EXPLICIT, lammps.folder / "al.lammps")
    run = lammps.run(text.replace("0 10", "0 4"), steps=100, thermo=10)
    assert run.column("Temp")[-3:].mean() == pytest.approx(600, abs=70)
    assert "WARNING" not in run.output


def test_the_other_fixes_that_the_manual_lists(lammps):
    atoms = crystal()
    text = lammps.system(atoms, group="most", before="group one id 1\ngroup most subtract all one")
    text += """
        fix a most temp/csld 600 600 1 1
        fix b most temp/berendsen 600 600 1
        fix c most temp/rescale 5 600 600 10 0.1
        fix d all press/langevin z 0 0 10 temp 600 600 2
        fix e all deform 1 x erate 0.01
        fix f most spring tether 0.1 6 6 6 0
        fix g most momentum 2 linear 1 1 1
        fix i most heat 5 0.01
        fix j most gravity 0.001 vector 0 0 1
        fix k most indent 0.1 sphere 6 6 6 1 units box
        fix l most spring/self 0.01
        fix m most viscosity 10 x z 4
        fix h one move linear 0 0.2 0
    """
    run = lammps.run(text, steps=20, ranks=2)
    assert run.positions[0, 1] - atoms.positions[0, 1] == pytest.approx(0.12)
    assert 250 < run.column("Temp")[-1] < 700 and run.column("novelty")[-1] < 1.5
