"""Whoever reads forces, stresses or energies gets those of the ``pair_style``, or an error."""

import re
from importlib.resources import files

import ase.io
import numpy as np
import pytest
from ase.calculators.lj import LennardJones
from support.lammps_runs import EXPLICIT, MARKS, crystal

pytestmark = MARKS
PAIR = "pair_style lj/cut 5.0\npair_modify shift yes\npair_coeff * * 0.39 2.62\n"
LAYER = "group low id 1:8\ngroup rest subtract all low\n"
#: This style needs no potential, whereas LAMMPS asks for energies at each frame of ``custom``.
FRAMES = """
    dump frames all atom 1 frames.*
    dump_modify frames sort id scale no format line "%d %d %.17g %.17g %.17g"
"""
MEAN = "fix out all ave/time 1 1 7 {} file out format ' %.12g'"
#: Each writes the sum of fz over the group ``low`` in step 7, as the last word of the file.
LOADS = {
    "compute": "compute load low reduce sum fz\n" + MEAN.format("c_load"),
    "property": "compute each all property/atom fz\ncompute load low reduce sum c_each\n"
    + MEAN.format("c_load"),
    "variable": "variable load equal fcm(low,z)\n" + MEAN.format("v_load"),
    "setforce": "fix hold low setforce 0 0 0\n" + MEAN.format("f_hold[3]"),
    "ave/atom": "fix each all ave/atom 1 1 7 fz\ncompute load low reduce sum f_each\n"
    + MEAN.format("c_load"),
    "print": "fix out all print 7 '$(fcm(low,z))' file out screen no",
}


def layered(lammps, lines):
    return lammps.system(crystal(), EXPLICIT, group="rest", before=LAYER) + lines


def true_state(lammps, step):
    atoms = crystal()
    atoms.positions = np.loadtxt(lammps.folder / f"frames.{step}", skiprows=9)[:, 2:]
    atoms.calc = LennardJones(epsilon=0.39, sigma=2.62, rc=5.0)
    return atoms


@pytest.mark.parametrize("reader", LOADS)
def test_the_load_on_a_fixed_layer_between_lines_of_output(lammps, reader):
    lammps.run(layered(lammps, PAIR + FRAMES + LOADS[reader]), thermo=10, ranks=2)
    load = float((lammps.folder / "out").read_text().split()[-1])
    assert load == pytest.approx(true_state(lammps, 7).get_forces()[:8, 2].sum(), abs=1e-8)


@pytest.mark.parametrize("first", ["", "newton off\n", "package omp 2\nsuffix omp\n"])
def test_dumps_hold_the_true_forces_and_stresses_and_change_no_step(lammps, first):
    text = first + layered(lammps, PAIR + FRAMES + "fix pull all addforce 0 0.02 0\n")
    unseen = lammps.run(text, thermo=10).positions
    text += """
        compute stress all stress/atom NULL virial
        dump forces all custom 3 forces.* fx fy fz
        dump stresses all custom 4 stresses.* c_stress[1]
        dump_modify forces sort id format float %.17g
    """
    np.testing.assert_allclose(lammps.run(text, thermo=10).positions, unseen, atol=1e-6)
    for step in (0, 3, 9):
        forces = np.loadtxt(lammps.folder / f"forces.{step}", skiprows=9) - [0, 0.02, 0]
        np.testing.assert_allclose(forces, true_state(lammps, step).get_forces(), atol=1e-8)
    atoms, stresses = true_state(lammps, 8), np.loadtxt(lammps.folder / "stresses.8", skiprows=9)
    true = atoms.get_stress()[0] * atoms.get_volume() / ase.units.bar
    assert stresses.sum() == pytest.approx(true, rel=1e-4)


def test_output_that_needs_no_potential_does_not_call_it(lammps):
    """A step that has not called it has no finite force, which the end of the step can show."""
    text = layered(lammps, PAIR + FRAMES + "compute speed all reduce max vx\n")
    text += "fix stop all halt 14 tlimit > 0 error continue\n"
    text += "thermo 50\nrun 100 post no\nprint 'force $(fcm(all,x))'\nunfix stop"
    assert re.search(r"^force -?(nan|inf)", lammps.run(text, steps=0).output, re.M)


@pytest.mark.parametrize(
    ("lines", "reader"),
    [
        (LOADS["compute"], "compute load"),
        ("compute least all reduce min vx fy", "compute least"),
        (LOADS["property"], "compute each"),
        (LOADS["variable"], "variable load"),
        (LOADS["ave/atom"], "fix each"),
        ("fix bins all ave/histo 1 1 2 -1 1 9 fx mode vector", "fix bins"),
        ("fix kept all store/force", "fix kept"),
        ("dump out all custom 5 out id fy", "dump out"),
        ("pair_style zero 3\npair_coeff * *\ndump out all custom 5 out id fy", "dump out"),
        ("compute each all stress/atom NULL", "compute each"),
        (
            "fix pull rest addforce 0 0 0\nthermo_style custom step f_pull f_pull[2]\nrun 0",
            "the thermo column f_pull[2]",
        ),
        ("compute each all pe/atom", "compute each"),
        ("thermo_style custom step fnorm\nrun 0", "the thermo column Fnorm"),
        (
            "fix hold low setforce 0 0 0\nthermo_style custom step f_hold[3]\nrun 0",
            "the thermo column f_hold[3]",
        ),
    ],
)
def test_without_a_pair_style_a_reader_is_refused(lammps, lines, reader):
    output = lammps.run(layered(lammps, lines), fails=True).output
    assert f"but {reader} asks for one; remove it, or give the true potential" in output


def test_without_a_pair_style_other_output_goes_on(lammps):
    lines = """
        dump places all custom 2 places id x y z
        variable fx atom vx
        compute speed all reduce max v_fx vy
        compute each all property/atom vz
        compute slices all chunk/atom bin/1d z lower 2
        fix profile all ave/chunk 1 2 2 slices vx temp
        fix mean all ave/atom 1 2 4 vx
        compute late all reduce sum f_mean
        fix hold low setforce 0 0 0
    """
    run = lammps.run(layered(lammps, FRAMES + lines), ranks=2)
    assert "ERROR" not in run.output and len(run.column("Temp")) == 11


def test_a_style_with_lists_of_its_own_is_right_after_searches_that_it_missed(lammps):
    atoms = ase.io.read(files("ipi_symplectic.demo") / "water.extxyz")
    atoms.wrap()
    side = atoms.cell[0, 0]
    lammps.system(atoms, "water-qtip4pf-2fs")
    sites = "".join(f"create_atoms {1 + (a.number == 1)} single {a.x} {a.y} {a.z}\n" for a in atoms)
    text = f"""
        units real
        atom_style full
        region box block 0 {side} 0 {side} 0 {side}
        create_box 2 box bond/types 1 angle/types 1
        {sites}
        mass 1 15.999
        mass 2 1.008
        set type 1 charge -1.1128
        set type 2 charge 0.5564
        pair_style lj/cut/tip4p/cut 1 2 1 1 0.147 6.0
        pair_coeff * * 0 0
        bond_style zero
        bond_coeff 1 0.9419
        angle_style zero
        angle_coeff 1 107.4
        velocity all create 300 1 dist gaussian
        timestep 2
        fix step all symplectic model.lammps O H
        run 30
        print "energy $(pe)"
    """
    run = lammps.run(text, steps=0)
    energy = float(re.search(r"^energy (\S+)", run.output, re.M)[1])
    assert energy == pytest.approx(run.column("PotEng")[0], rel=1e-9)


def test_heat_flux_and_forces_with_a_long_range_part_are_those_of_plain_lammps(lammps):
    lammps.system(crystal(), EXPLICIT)
    text = """
        units metal
        atom_style charge
        lattice fcc 4.05
        region box block 0 3 0 3 0 3
        create_box 1 box
        create_atoms 1 box
        mass 1 26.9815
        set atom 1*54 charge 0.1
        set atom 55*108 charge -0.1
        velocity all create 600 1 dist gaussian
        timestep 0.03
        pair_style lj/cut/coul/long 5.0
        pair_coeff * * 0.39 2.62
        kspace_style ewald 1e-6
        compute ke all ke/atom
        compute pe all pe/atom
        compute stress all stress/atom NULL virial
        compute flux all heat/flux ke pe stress
        thermo_style custom step fnorm c_flux[1]
        fix step all symplectic model.lammps Al
        run 9
        print "got $(fnorm) $(c_flux[1])"
        unfix step
        run 0
        print "got $(fnorm) $(c_flux[1])"
        fix step all symplectic model.lammps Al
    """
    found = re.findall(r"^got (\S+) (\S+)", lammps.run(text, steps=0, ranks=2).output, re.M)
    ours, true = np.array(found, float)
    assert abs(true).min() > 1
    np.testing.assert_allclose(ours, true, rtol=1e-8)


def test_a_tail_counts_in_the_energy_and_not_in_the_models_pressure(lammps):
    text = lammps.system(crystal(), EXPLICIT) + PAIR.replace("shift yes", "tail {}")
    plain, tailed = (lammps.run(text.format(word), steps=2) for word in ("no", "yes"))
    assert tailed.column("Press").tolist() == plain.column("Press").tolist()
    assert (tailed.column("PotEng") < plain.column("PotEng") - 1).all()


def test_the_clock_is_right_although_the_potential_comes_and_goes(lammps):
    text = lammps.system(crystal(), EXPLICIT) + PAIR + "thermo 4\nrun 10\nprint 'time $(time)'"
    output = lammps.run(text, steps=0).output
    assert float(re.search(r"^time (\S+)", output, re.M)[1]) == pytest.approx(0.3)


def test_tempering_needs_a_pair_style(lammps):
    text = lammps.system(crystal(), EXPLICIT) + "fix heat all temp/csvr 300 300 1 7\n"
    text += "temper 4 2 300 heat 0 7"
    lammps.run(text, ranks=2, fails=True, flags=["-partition", "2x1"])
    screens = "".join(path.read_text() for path in lammps.folder.glob("screen.*"))
    assert "temper would accept every swap" in screens


def test_bonds_are_said_to_move_nothing(lammps):
    lammps.system(crystal(), EXPLICIT)
    text = """
        units metal
        atom_style bond
        lattice fcc 4.05
        region box block 0 3 0 3 0 3
        create_box 1 box bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 1
        create_atoms 1 box
        mass 1 26.9815
        bond_style harmonic
        bond_coeff 1 2.0 2.3
        create_bonds single/bond 1 1 2
        timestep 0.03
        fix step all symplectic model.lammps Al
    """
    run = lammps.run(text, steps=2)
    assert "they move nothing; for a restraint" in run.output and run.column("Temp")[-1] < 1e-3


def test_swaps_need_a_pair_style_and_with_one_are_judged_by_it(lammps):
    """The types are one element to the model. The potential binds type 2 only to itself."""
    start = """
        units metal
        lattice fcc 4.05
        region box block 0 3 0 3 0 3
        create_box 2 box
        create_atoms 1 box
        mass * 26.9815
        set atom 1*2 type 2
        timestep 0.03
        fix step all symplectic model.lammps Al Al
        fix swap all atom/swap 2 20 7 100 types 1 2
    """
    lammps.system(crystal(), EXPLICIT)
    assert "no energy by which to judge a swap" in lammps.run(start, fails=True).output
    pair = "pair_style lj/cut 3.3\npair_coeff * * 0 2.55\npair_coeff 2 2 1.0 2.55\n"
    energies = lammps.run(start + pair, thermo=5).column("PotEng")
    np.testing.assert_allclose(energies, -1, atol=0.01)
