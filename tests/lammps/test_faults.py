"""What would be silently wrong is refused, and a step that fails stops every rank."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.neighborlist import neighbor_list
from support.lammps_runs import (
    EXPLICIT,
    IMPLICIT,
    MARKS,
    crystal,
    stepped,
    stepper_of,
    strained,
    with_range,
)

from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.lammps.build import installed_wheel
from ipi_symplectic.monitor import novelty
from ipi_symplectic.monitor.runaway import VOLUME_FACTOR

pytestmark = MARKS
AGAIN = "fix step all symplectic model.lammps"
HALVES = "group a id 1:16\ngroup b id 17:32\nunfix step\nfix step a symplectic model.lammps Al\n"
REFUSED = {
    "timestep 0.02": "time step of 30 fs, got 20 fs; use `timestep 0.03`",
    "mass 1 28": "mass of 26.9815 for atom type 1, which is Al, but got 28",
    f"{AGAIN} Cu": "does not know the element Cu, only Al",
    f"{AGAIN} Al Al": "for each of the 1 atom types, but got 2",
    f"{AGAIN} Al threads": "needs a value after threads",
    f"{AGAIN} Al tolerance 0": "tolerance must be positive, got 0",
    f"{AGAIN} Al on_failure verlet": "must be stop or warn, got verlet",
    f"{AGAIN} Al mixing 1": "has no keyword mixing",
    "fix step all symplectic": "needs a model file",
    "fix step all symplectic nowhere Al": "cannot read the model file nowhere",
    "fix step all symplectic start.data Al": "not a model for LAMMPS; write the file with",
    "fix other all npt temp 600 600 1 iso 0 0 9": "both would move the same atoms.*temp/csvr",
    f"{HALVES}fix other b nve": "the model's forces would not act on its atoms",
    "fix other all langevin 600 600 1 7": "use fix temp/csld",
    f"{HALVES}fix other a setforce 0 0 0": "leave them out of the group",
    "fix other all dt/reset 1 NULL NULL 0.1": "a model has one time step",
    "fix other all ti/spring 1.0 2 0": r"other \(ti/spring\): it is not known.*`vouch other`",
    "fix other all viscous 0.1": "it is not known to be right at a long step",
    "region r block 0 1 0 1 0 1\ngroup a dynamic all region r\nfix other a langevin 9 9 1 7": (
        "use fix temp/csld"
    ),
    "change_box all triclinic\nfix other all deform 1 xy erate 0.1 remap v": "use `remap x`",
    "comm_modify vel yes\npair_style dpd/tstat 9 9 4 7\npair_coeff * * 1": "friction of dpd/tstat",
    "write_dump all atom frame\nrerun frame dump x y z": "put `unfix step` before it",
    "neigh_modify delay 10": "could miss a pair; use `neigh_modify every 1 delay 0",
    "neigh_modify every 2": "could miss a pair",
    "neigh_modify once yes": "could miss a pair",
    "neigh_modify exclude type 1 1": "remove `include` and `exclude`",
    "group a id 1\natom_modify first a\ncomm_modify group a": "ghosts of all atoms",
    "run_style respa 2 2": "needs `run_style verlet`",
}


@pytest.mark.parametrize("lines", REFUSED)
def test_a_refusal_names_its_cure(lammps, lines):
    run = lammps.run(lammps.system(crystal(cells=2)) + lines, fails=True)
    assert re.search(f"ERROR: .*{REFUSED[lines]}", run.output), run.output


def test_a_fix_that_the_user_vouches_for_acts(lammps):
    text = lammps.system(crystal(), options="vouch drag") + "fix drag all viscous 0.01"
    assert lammps.run(text, steps=40).column("Temp")[-5:].mean() < 60


def test_a_failure_names_the_fixes_whose_force_may_be_too_stiff(lammps):
    text = lammps.system(crystal(), EXPLICIT) + "fix tether all spring/self 10"
    output = lammps.run(text, steps=100, fails=True).output
    assert "fix tether (spring/self) is strong or stiff" in output


def test_other_units_and_constraints_are_refused(lammps):
    text = lammps.system(crystal(cells=2))
    assert (
        "units metal or real, got lj" in lammps.run(text.replace("metal", "lj"), fails=True).output
    )
    bonded = """
        units metal
        atom_style bond
        region box block 0 9 0 9 0 9
        create_box 1 box bond/types 1
        create_atoms 1 single 1 1 1
        mass 1 26.9815
        bond_style zero
        bond_coeff 1 2.8
        timestep 0.03
        fix step all symplectic model.lammps Al
        fix stiff all shake 1e-4 20 0 b 1
    """
    assert "knows no constraints" in lammps.run(bonded, fails=True).output


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [(b"timestep 30", b"timestep 31", "it is damaged"), (b"lammps 2", b"lammps 4", "is newer")],
)
def test_a_model_file_that_has_changed(lammps, old, new, cause):
    text, path = lammps.system(crystal(cells=2)), lammps.folder / "model.lammps"
    path.write_bytes(path.read_bytes().replace(old, new))
    assert cause in lammps.run(text, ranks=2, fails=True).output


def test_a_plugin_for_another_lammps_does_not_load(lammps):
    version, other = installed_wheel().version, lammps.folder / "other.so"
    other.write_bytes(lammps.plugin.read_bytes().replace(version.encode(), b"20230802"))
    lammps.plugin = other
    output = lammps.run("", fails=True).output
    assert f"was built for LAMMPS 20230802, but this is {version}; build it again" in output


@pytest.mark.parametrize(
    ("model", "speed", "cause"),
    [
        (IMPLICIT, 0.12, "the implicit solve did not converge"),
        (EXPLICIT, 0.06, "its state is unlike any in training"),
        (IMPLICIT, 10, "the step is not finite"),
        (EXPLICIT, 10, "the step is not finite"),
    ],
)
def test_a_failing_step_names_its_atom_and_writes_its_surroundings(lammps, model, speed, cause):
    atoms = crystal(cells=(6, 6, 3))
    velocities = atoms.get_velocities()
    velocities[2] = np.array([speed, 0, 0]) / units.fs
    atoms.set_velocities(velocities)
    options = "max_iterations 4" if model == IMPLICIT else ""
    output = lammps.run(lammps.system(atoms, model, options=options), ranks=2, fails=True).output
    found = re.search(rf"ERROR: .* at atom (\d+), .*: {cause}.* mend (\S+) --from", output)
    assert found, output
    words = shlex.split(re.search(r"`i-pi-symplectic (mend .*)`", output)[1])
    assert words[2:7] == ["--from", model, "--calculator", "emt", "--temperatures"]
    low, high = map(float, words[7].split(","))
    assert (
        low
        < min(atoms.get_temperature(), 2 * stepper_of(model).model.info.states.temperature[1])
        < high
    )
    index, piece = int(found[1]) - 1, read_structure(lammps.folder / found[2])
    assert atoms.get_distance(index, 2, mic=True) < (4.5 if speed < 1 else 1e-9)
    assert piece.pbc.all() and 100 <= len(piece) <= 200
    assert piece.get_volume() / len(piece) == pytest.approx(4.05**3 / 4, rel=0.06)
    assert neighbor_list("d", piece, 3.0).min() > 2.4
    own = piece.arrays["id"].tolist().index(index + 1)
    np.testing.assert_allclose(piece.get_momenta()[own], atoms.get_momenta()[index], atol=1e-6)
    around = [
        np.sort(a.get_distances(k, range(len(a)), mic=True))[:19]
        for a, k in [(piece, own), (atoms, index)]
    ]
    np.testing.assert_allclose(*around, atol=1e-6)


def test_overlapping_atoms_stop_a_run_that_would_go_on_after_failures(lammps):
    atoms = crystal(temperature=0)
    atoms.positions[70] = atoms.positions[71]
    run = lammps.run(lammps.system(atoms, options="on_failure warn"), ranks=2, fails=True)
    assert re.search("ERROR: .* at atom 7[12], .* look for atoms that overlap", run.output)


def test_failures_are_counted_if_the_run_is_to_go_on(lammps):
    atoms = crystal()
    run = lammps.run(lammps.system(atoms, options="max_iterations 1 on_failure warn"), steps=12)
    end, results = stepped(atoms, IMPLICIT, 12, max_iterations=1)
    assert run.column("failures").tolist() == list(range(13))
    assert len(list(lammps.folder.glob("symplectic-failure-*.extxyz"))) == 8
    np.testing.assert_allclose(run.positions, end.positions, atol=1e-5)
    np.testing.assert_allclose(run.column("residual")[1:], [r.residual for r in results], 1e-2)


def test_an_error_on_one_rank_ends_the_others(lammps):
    heap = "region heap sphere 12 4 4 2\ncreate_atoms 1 random 8100 7 heap"
    atoms = crystal(cells=(12, 2, 2))
    run = lammps.run(lammps.system(atoms, before=heap), ranks=2, fails=True)
    assert "ERROR on proc 0: Fix symplectic failed: the atoms are too dense" in run.output


def test_a_barostat_that_swells_the_box_stops_the_run_and_a_deformation_does_not(lammps):
    text = lammps.system(crystal(), options="on_failure warn")
    pulled = text + "fix pull all press/berendsen iso -1e6 -1e6 3 modulus 7e5"
    output = lammps.run(pulled, steps=60, ranks=2, fails=True).output
    volume = float(re.search(r"ERROR: .*the volume has run away from 16.61 to (\S+)", output)[1])
    largest = stepper_of(IMPLICIT).model.info.states.volume[1]
    assert 1 < volume / (VOLUME_FACTOR * largest) < 1.02
    stretched = lammps.run(text + "fix pull all deform 1 x scale 1.5", steps=30)
    assert stretched.column("Volume")[-1] / 108 > volume


def test_a_thermostat_and_a_command_may_heat_a_run(lammps):
    text = lammps.system(crystal(), options="on_failure warn")
    for lines in ("fix heat all temp/csvr 600 2200 0.1 7", "run 5\nvelocity all scale 4500"):
        assert lammps.run(text + lines, steps=60).column("Temp")[-10:].mean() > 1600


def test_a_thermostat_gives_a_run_no_more_than_its_target(lammps):
    model = with_range(lammps.folder, IMPLICIT, temperature=(50.0, 250.0))
    text = lammps.system(strained(0.3), model) + "fix heat all temp/csvr 120 120 10 7"
    assert "the run was given at most 120 K" in lammps.run(text, steps=60, fails=True).output


def test_the_limits_come_from_the_file(lammps, monkeypatch):
    monkeypatch.setattr(novelty, "NOVELTY_LIMIT", 0.1)
    monkeypatch.setattr(novelty, "SETTLED_STEPS", 3)
    assert re.search(r"novelty has .* \(step 3\)", lammps.run(lammps.system(crystal())).output)


def test_a_file_of_version_1_steps_as_it_did_and_gets_todays_limits(lammps):
    released = Path(__file__).parents[1] / "released" / "f26593a" / "model.lammps"
    assert released.read_text().startswith("ipi-symplectic-lammps 1 ")

    def run(atoms, **options):
        text = lammps.system(atoms, EXPLICIT, options="on_failure warn")
        return lammps.run(text.replace("model.lammps", str(released)), **options)

    sound = run(crystal())
    assert "WARNING" not in sound.output
    np.testing.assert_allclose(
        sound.positions, stepped(crystal(), EXPLICIT, 10)[0].positions, atol=1e-5
    )
    output = run(strained(0.5), steps=60, fails=True).output
    assert "novelty has stayed high" in output and "the temperature has run away" in output
