"""Trajectories from ASE, i-PI, LAMMPS and CP2K become data sets, or are refused with the reason."""

import gzip
import os
import subprocess
import sys
import tracemalloc

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCom
from ase.md.bussi import Bussi
from ase.md.verlet import VelocityVerlet
from support.commands import command

from ipi_symplectic import InputError
from ipi_symplectic.cli.main import main
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.data.importing import import_trajectories
from ipi_symplectic.data.sources import ImportOptions
from ipi_symplectic.io.structures import read_structure

OPTIONS = ImportOptions(timestep=30.0, interval=15.0)


def warm_aluminium():
    atoms = bulk("Al", cubic=True).repeat((2, 1, 1))
    atoms.set_momenta(np.random.default_rng(0).normal(size=(8, 3)))
    atoms.calc = EMT()
    return atoms


def record(dynamics, path):
    dynamics.attach(lambda: ase.io.write(path, dynamics.atoms, append=True), 5)
    dynamics.run(120)
    return ase.io.read(path, ":")


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    path = tmp_path_factory.mktemp("nve") / "nve.extxyz"
    return record(VelocityVerlet(warm_aluminium(), 3 * units.fs), path)


def imported(tmp_path, frames, options=OPTIONS, name="run.extxyz"):
    ase.io.write(tmp_path / name, frames)
    import_trajectories([tmp_path / name], options, tmp_path / "data")
    return read_dataset(tmp_path / "data").trajectories[0]


@pytest.mark.parametrize("name", ["run.extxyz", "run.traj"])
def test_wrapped_positions_are_unwrapped(tmp_path, frames, name):
    wrapped = [atoms.copy() for atoms in frames]
    for atoms in wrapped:
        atoms.wrap()
    assert np.abs(np.diff([atoms.positions for atoms in wrapped], axis=0)).max() > 3
    trajectory = imported(tmp_path, wrapped, ImportOptions(30.0, 15.0, calculator="emt"), name)
    moves = np.diff([atoms.positions for atoms in frames], axis=0)
    np.testing.assert_allclose(np.diff(trajectory.positions, axis=0), moves, atol=1e-5)
    assert trajectory.substeps(30.0) == 2 and trajectory.impulse is None


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda f: f[:10] + f[11:], "between frames 10 and 11"),
        (lambda f: f[:10] + f[9:], "between frames 10 and 11"),
        (lambda f: f[::2], "check --interval"),
        (lambda f: [atoms.copy() for atoms in f], "thermostat cannot be ruled out"),
        (lambda f: f[:2], "at least 4 frames"),
        (lambda f: [Atoms(atoms, positions=atoms.positions.round(2)) for atoms in f], "too coarse"),
    ],
)
def test_faulty_trajectories_are_refused(tmp_path, frames, edit, words):
    with pytest.raises(InputError, match=words):
        imported(tmp_path, edit(frames))
    assert not (tmp_path / "data").exists()


def test_a_thermostat_is_found_out(tmp_path):
    bussi = Bussi(warm_aluminium(), 3 * units.fs, 300, 500 * units.fs, rng=np.random.default_rng(0))
    with pytest.raises(InputError, match="as under a thermostat"):
        imported(tmp_path, record(bussi, tmp_path / "nvt.extxyz"))


IPI_INPUT = """<simulation verbosity="quiet"><total_steps>120</total_steps>
<output prefix="sim">
  <properties filename="out" stride="5">[step, kinetic_md{{electronvolt}}, potential]</properties>
  <trajectory filename="pos" stride="5" format="{format}">positions{length}</trajectory>
  <trajectory filename="vel" stride="5" format="{format}">{motion}</trajectory>
</output>
<ffsocket name="emt" mode="unix" pbc="false"><address>{address}</address></ffsocket>
<system>
  <initialize nbeads="1"><file mode="ase">start.extxyz</file>
    <masses mode="manual" units="dalton">[54, 54, 54, 54, 54, 54, 54, 54]</masses>
    <velocities mode="thermal" units="kelvin">400</velocities></initialize>
  <forces><force forcefield="emt"/></forces>
  <ensemble><temperature units="kelvin">400</temperature></ensemble>
  <motion mode="dynamics"><dynamics mode="nve"><timestep units="femtosecond">3</timestep>
  </dynamics></motion>
</system></simulation>"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("format", "length", "motion"),
    [
        ("xyz", "{angstrom}", "velocities"),
        ("ase", "", "momenta"),
    ],
)
def test_ipi_trajectories_keep_the_masses_that_ipi_used(tmp_path, format, length, motion):
    ase.io.write(tmp_path / "start.extxyz", bulk("Al", cubic=True).repeat((2, 1, 1)))
    address = f"import-{abs(hash(tmp_path))}"
    text = IPI_INPUT.format(format=format, length=length, motion=motion, address=address)
    (tmp_path / "input.xml").write_text(text)
    command("run input.xml --calculator emt", tmp_path)
    ending = {"xyz": "xyz", "ase": "extxyz"}[format]
    files = [tmp_path / f"sim.{name}_0.{ending}" for name in ("pos", "vel")]
    table = np.loadtxt(tmp_path / "sim.out")
    for witness in ("RESTART", "input.xml"):
        trajectory = converted(files, tmp_path / f"from-{witness}")
        np.testing.assert_allclose(trajectory.masses, 54.0, rtol=1e-6)
        np.testing.assert_allclose(np.diag(trajectory.cell), [8.1, 4.05, 4.05], rtol=1e-5)
        kinetic = (trajectory.momenta**2 / trajectory.masses[:, None]).sum((1, 2)) / 2
        np.testing.assert_allclose(kinetic, table[:, 1], rtol=1e-3)
        (tmp_path / witness).unlink()
    with pytest.raises(InputError, match="masses"):
        converted(files, tmp_path / "data")
    assert converted(files, tmp_path / "data", masses={"Al": 54.0}).masses[0] == 54.0

    header = [line for line in (tmp_path / "sim.out").read_text().splitlines() if "#" in line]
    table[:, 2] = table[0, 2]
    np.savetxt(tmp_path / "sim.out", table, header="\n".join(header), comments="")
    with pytest.raises(InputError, match="as under a thermostat"):
        converted(files, tmp_path / "heated", masses={"Al": 54.0})


def converted(files, folder, interval=15.0, **options):
    import_trajectories(files, ImportOptions(30.0, interval, **options), folder)
    return read_dataset(folder).trajectories[0]


def test_a_held_centre_of_mass_is_no_fixed_atom(tmp_path, frames):
    held = [atoms.copy() for atoms in frames]
    options = ImportOptions(30.0, 15.0, assume_nve=True)
    held[0].set_constraint(FixAtoms([0]))
    with pytest.raises(InputError, match="fixed by FixAtoms"):
        imported(tmp_path, held, options, "run.traj")
    held[0].set_constraint(FixCom())
    momenta = imported(tmp_path, held, options, "run.traj").momenta
    np.testing.assert_allclose(momenta, [atoms.get_momenta() for atoms in frames], atol=1e-6)


def write_cp2k(folder, frames):
    to_atomic = units.AUT / units.Bohr
    for name, values in (
        ("pos", lambda a: a.positions),
        ("vel", lambda a: a.get_velocities() * to_atomic),
    ):
        with (folder / f"md-{name}-1.xyz").open("w") as file:
            for k, atoms in enumerate(frames):
                energy = atoms.get_potential_energy() / units.Hartree
                print(
                    f"{len(atoms):8}\n i = {5 * k:8}, time = {15 * k:12.3f}, E = {energy:20.10f}",
                    file=file,
                )
                np.savetxt(file, values(atoms), " Al %.10f %.10f %.10f")
    return [folder / "md-pos-1.xyz", folder / "md-vel-1.xyz"]


def test_cp2k_with_its_cell_from_each_place_that_may_hold_it(tmp_path, frames):
    files, cell = write_cp2k(tmp_path, frames), frames[0].cell.array
    with pytest.raises(InputError, match="no cell.*--cell none"):
        converted(files, tmp_path / "unsaid")
    words = "--timestep 30fs --interval 15fs --cell none -o"
    assert main(["import", *map(str, files), *words.split(), str(tmp_path / "open")]) == 0
    (trajectory,) = read_dataset(tmp_path / "open").trajectories
    np.testing.assert_allclose(trajectory.momenta, [a.get_momenta() for a in frames], atol=1e-5)
    assert not trajectory.cell.any()

    words = "--timestep 30fs --interval 15fs --cell 8.1 4.05 4.05 -o"
    assert main(["import", *map(str, files[::-1]), *words.split(), str(tmp_path / "given")]) == 0
    np.testing.assert_allclose(read_dataset(tmp_path / "given").trajectories[0].cell, cell)

    (tmp_path / "md-1.restart").write_text(
        "&SUBSYS\n &CELL\n A 8.1E+00 0 0\n B 0 4.05 0\n C 0 0 4.05\n PERIODIC XY\n &END CELL\n"
        ' &KIND "Al"\n MASS 2.7E+01\n &END KIND\n&END SUBSYS\n'
    )
    trajectory = converted(files, tmp_path / "slab")
    np.testing.assert_allclose(trajectory.cell, cell * [[1], [1], [0]])
    assert set(trajectory.masses) == {27.0}

    (tmp_path / "md-1.cell").write_text(
        "# Step Time\n"
        + "".join(f"{5 * k} 0.0 {8 + k / 99} 0 0 0 4 0 0 0 4 128\n" for k in range(25))
    )
    with pytest.raises(InputError, match="barostat"):
        converted(files, tmp_path / "npt")


def test_the_files_of_a_killed_run_give_their_whole_frames(tmp_path, frames, caplog):
    files, cell = write_cp2k(tmp_path, frames), frames[0].cell.array
    files[0].write_bytes(files[0].read_bytes()[:-150])
    assert len(converted(files, tmp_path / "cut", cell=cell).positions) == len(frames) - 1
    assert "cut off after 24 frames" in caplog.text
    files[1].write_bytes(gzip.compress(files[1].read_bytes())[:-1000])
    assert 10 < len(converted(files, tmp_path / "packed", cell=cell).positions) < len(frames) - 1


LAMMPS_INPUT = """units {style}
lattice fcc 5.3
region box prism 0 2 0 2 0 2 1 -1 0
create_box 2 box
create_atoms 1 box
set atom 1*16 type 2
mass 1 39.948
mass 2 {mass}
pair_style lj/cut 7
pair_coeff * * {epsilon} 3.4
velocity all create 80 1
timestep {timestep}
fix 1 all nve
dump bare all custom 5 {folder}/bare.lammpstrj id type x y z vx vy vz
dump full all custom 5 {folder}/full.txt vx vy vz xs ys zs ix iy iz mass type id
dump_modify full units yes time yes
run 150
write_data {folder}/last"""


@pytest.mark.parametrize(
    ("style", "epsilon", "timestep", "mass"),
    [("metal", 0.0103, 0.003, 83.798), ("real", 0.238, 3, 70.0)],
)
def test_dumps_and_data_that_lammps_wrote(tmp_path, style, epsilon, timestep, mass):
    pytest.importorskip("lammps")
    text = LAMMPS_INPUT.format(
        style=style, mass=mass, epsilon=epsilon, timestep=timestep, folder=tmp_path
    )
    code = (
        "import sys, lammps; run = lammps.lammps(cmdargs=['-log', 'none', '-screen', 'none']); "
        "run.commands_string(sys.argv[1]); print(run.get_thermo('temp')); run.close()"
    )
    libraries = os.environ | {"LD_LIBRARY_PATH": f"{sys.prefix}/lib"}
    kelvin = float(subprocess.check_output([sys.executable, "-c", code, text], env=libraries))
    bare, given = (
        [tmp_path / "bare.lammpstrj"],
        {"assume_nve": True, "elements": {"1": "Ar", "2": "Kr"}},
    )
    with pytest.raises(InputError, match="atom type . is a number"):
        converted(bare, tmp_path / "data", assume_nve=True)
    if style == "real":
        with pytest.raises(InputError, match="mass of Ar, relative to that of Kr, is 1.2 times"):
            converted(bare, tmp_path / "data", **given)
    full = converted([tmp_path / "full.txt"], tmp_path / "full", **given)
    other = converted(bare, tmp_path / "bare", masses={"Kr": mass}, **given)
    last = read_structure(tmp_path / "last", {"2": "Kr"})
    assert full.temperatures()[-1] * 32 / 31 == pytest.approx(kelvin, rel=1e-4)
    assert full.numbers.tolist() == last.numbers.tolist() == [36] * 16 + [18] * 16
    np.testing.assert_allclose(full.cell, last.cell, atol=1e-6)
    for positions, momenta in (
        (other.positions[-1], other.momenta[-1]),
        (last.positions, last.get_momenta()),
    ):
        shifts = last.cell.scaled_positions(positions - full.positions[-1])
        np.testing.assert_allclose(shifts, np.rint(shifts), atol=1e-4)
        np.testing.assert_allclose(momenta, full.momenta[-1], atol=1e-4)


def test_an_earlier_data_set_is_replaced_only_by_force_and_only_by_a_good_one(tmp_path, frames):
    imported(tmp_path, frames)
    with pytest.raises(InputError, match="--force"):
        imported(tmp_path, frames[:9])
    forced = ImportOptions(30.0, 15.0, force=True)
    with pytest.raises(InputError, match="at least 4"):
        imported(tmp_path, frames[:2], forced)
    assert len(read_dataset(tmp_path / "data").trajectories[0].positions) == len(frames)
    assert len(imported(tmp_path, frames[:9], forced).positions) == 9
    assert sorted(path.name for path in tmp_path.rglob(".*")) == []


def test_memory_does_not_grow_with_the_file(tmp_path):
    atoms, peaks = bulk("Al", cubic=True).repeat(4), []
    atoms.set_velocities(np.random.default_rng(0).normal(size=(256, 3)) / 100)
    for count in (5, 50, 200):
        with ase.io.Trajectory(tmp_path / f"{count}.traj", "w", atoms) as file:
            for _ in range(count):
                atoms.positions += atoms.get_velocities() * 15 * units.fs
                file.write()
        tracemalloc.start()
        # The last check of all, so the whole file has been read.
        with pytest.raises(InputError, match="cannot be ruled out"):
            converted([tmp_path / f"{count}.traj"], tmp_path / "data")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    sizes = [(tmp_path / f"{count}.traj").stat().st_size for count in (50, 200)]
    assert peaks[2] - peaks[1] < 0.15 * (sizes[1] - sizes[0])
