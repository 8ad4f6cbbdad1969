"""Reference trajectories: their physics, resuming, parallel runs and socket clients."""

import dataclasses
import math
import os
import shlex
import subprocess
import threading
import time

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.morse import MorsePotential
from ase.calculators.socketio import SocketClient, actualunixsocketname
from ase.constraints import FixAtoms
from ase.md.verlet import VelocityVerlet
from scipy.integrate import trapezoid
from support.commands import COMMAND, command

from ipi_symplectic import InputError
from ipi_symplectic.cli.main import main
from ipi_symplectic.data import reference
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.data.generate import generate
from ipi_symplectic.data.protocol import Protocol, large_enough
from ipi_symplectic.units import FS

SHORT = "--timestep 20fs --temperatures 400 --volumes 1 --equilibration 40fs --length 60fs"


@pytest.fixture
def copper(tmp_path):
    atoms = bulk("Cu", cubic=True)
    ase.io.write(tmp_path / "cu.xyz", atoms)
    return atoms


def short_run(atoms, path, on_step=lambda: None, production=12):
    schedule = reference.Schedule(2.0, 10, production, 2)
    return reference.run_reference(atoms, EMT(), 500.0, schedule, (1,), path, on_step)


def replayed(trajectory, frame, steps, step, observe=None):
    atoms = Atoms(trajectory.numbers, trajectory.positions[frame], cell=trajectory.cell, pbc=True)
    atoms.set_momenta(trajectory.momenta[frame])
    atoms.calc = EMT()
    dynamics = VelocityVerlet(atoms, step * FS)
    if observe:
        dynamics.attach(lambda: observe(atoms))
    dynamics.run(steps)
    return atoms


def test_frames_and_impulse_are_those_of_ases_verlet(copper, tmp_path):
    trajectory, tensors = short_run(copper, tmp_path / "c.npz"), []

    def observe(atoms):
        tensors.append(-atoms.get_stress(voigt=False, include_ideal_gas=True) * atoms.get_volume())

    end = replayed(trajectory, 0, 12, 2.0, observe)
    np.testing.assert_allclose(trajectory.positions[-1], end.positions, atol=1e-10)
    np.testing.assert_allclose(trajectory.momenta[-1], end.get_momenta(), atol=1e-10)
    integral = trapezoid(tensors, dx=2.0, axis=0)
    np.testing.assert_allclose(trajectory.impulse[-1], integral, atol=2e-3 * abs(integral).max())
    assert trajectory.energy == pytest.approx(end.get_total_energy(), abs=1e-3)


@pytest.mark.parametrize("given", [{}, {"energy": None}, {"energy": 0.0}])
def test_an_energy_that_is_missing_or_not_that_of_the_forces_is_not_kept(copper, tmp_path, given):
    class Careless(EMT):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            del self.results["energy"], self.results["free_energy"]
            self.results |= given

    run = (500.0, reference.Schedule(2.0, 10, 12, 2), (1,), tmp_path / "c.npz", int)
    assert reference.run_reference(copper, Careless(), *run).energy is None


@pytest.mark.parametrize("stop_at", [4, 11, 16])
def test_an_interrupted_trajectory_goes_on_exactly(copper, tmp_path, monkeypatch, stop_at):
    whole, steps = short_run(copper, tmp_path / "whole.npz"), iter(range(1, 99))
    monkeypatch.setattr(reference, "_CHECKPOINT_SECONDS", 0.0)

    def interrupt():
        if next(steps) == stop_at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        short_run(copper, tmp_path / "parts.npz", interrupt)
    resumed = short_run(copper, tmp_path / "parts.npz", interrupt)
    assert next(steps) == 22 + 2, "only the step that was cut short is taken twice"
    np.testing.assert_allclose(resumed.momenta, whole.momenta, atol=1e-11)
    np.testing.assert_allclose(resumed.impulse, whole.impulse, atol=1e-9)
    assert resumed.energy == pytest.approx(whole.energy, abs=1e-9)


def test_fastest_period_of_a_morse_dimer():
    dimer = Atoms("Cu2", [[0, 0, 0], [2.0, 0, 0]])
    stiffness, reduced = 2 * 1.5 * (3.0 / 2.0) ** 2, dimer.get_masses()[0] / 2
    period = reference.fastest_period(dimer, MorsePotential(epsilon=1.5, r0=2.0, rho0=3.0))
    assert period == pytest.approx(2 * math.pi * math.sqrt(reduced / stiffness) / FS, rel=0.02)


@pytest.mark.parametrize(("timestep", "warning"), [(20, None), (55, "near"), (90, "past")])
def test_a_step_near_the_caustic_is_warned_of(copper, tmp_path, caplog, timestep, warning):
    protocol = Protocol(timestep, (50.0,), (1.0,), 0.0, 0.0, timestep, repeats=1)
    generate([copper], "emt", protocol, tmp_path / "data")
    said = caplog.text
    assert f"{warning} the first caustic" in said if warning else "WARNING" not in said


@pytest.mark.slow
def test_killed_and_resumed_in_parallel_equals_one_serial_run(copper, tmp_path):
    words = f"generate cu.xyz --calculator emt {SHORT} --repeats 8"
    command(f"{words} --jobs 1 -o serial", tmp_path)
    process = subprocess.Popen([*COMMAND, *f"{words} --jobs 1 -o parts".split()], cwd=tmp_path)
    while not (tmp_path / "parts" / "trajectory-0000.npz").exists() and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    process.wait()
    (tmp_path / "parts" / "trajectory-0006.npz").unlink(missing_ok=True)
    (tmp_path / "parts" / "trajectory-0007.npz").unlink(missing_ok=True)
    assert "(0 done)" not in command(f"{words} --jobs 2 -o parts", tmp_path)
    serial, parts = (read_dataset(tmp_path / name).trajectories for name in ("serial", "parts"))
    assert len(parts) == 8 and len(parts[0].numbers) == 32
    for one, other in zip(serial, parts, strict=True):
        np.testing.assert_allclose(one.momenta, other.momenta, atol=1e-6)
    assert "other settings (seed)" in command(f"{words} --seed 1 -o parts", tmp_path, expect=1)


@pytest.mark.parametrize("use_stress", [True, False])
def test_a_socket_client_gives_what_the_calculator_does(tmp_path, use_stress):
    atoms, address = bulk("Cu").repeat((4, 3, 3)), f"generate-{os.getpid()}"
    protocol = Protocol(20.0, (400.0,), (1.02,), 0.02, 20.0, 20.0, substeps=4, repeats=2)

    def client():
        while not os.path.exists(actualunixsocketname(address)):  # noqa: PTH110
            time.sleep(0.05)
        time.sleep(0.2)
        own = atoms.copy()
        own.calc = EMT()
        SocketClient(unixsocket=address).run(own, use_stress=use_stress)

    thread = threading.Thread(target=client, daemon=True)
    thread.start()
    generate([atoms], f"socket://{address}", protocol, tmp_path / "socket")
    generate([atoms], "emt", protocol, tmp_path / "direct")
    thread.join(30)
    ours, theirs = (read_dataset(tmp_path / n).trajectories[1] for n in ("socket", "direct"))
    np.testing.assert_allclose(ours.momenta, theirs.momenta, atol=1e-5)
    if use_stress:
        np.testing.assert_allclose(ours.impulse, theirs.impulse, atol=1e-3)
    else:
        assert ours.impulse is None


def test_faults_are_explained(copper, tmp_path):
    protocol = Protocol(20.0, (300.0,), (1.0,), 0.0, 0.0, 20.0, repeats=2)
    with pytest.raises(InputError, match="calculator failed on Fe.*No EMT-potential"):
        generate([bulk("Fe")], "emt", protocol, tmp_path / "iron")
    with pytest.raises(InputError, match="factors from 0.5 to 2"):
        Protocol(20.0, (300.0,), (95.0, 105.0))
    with pytest.raises(InputError, match="not a data set"):
        read_dataset(tmp_path)

    generate([copper], "emt", protocol, tmp_path / "data")
    path = tmp_path / "data" / "trajectory-0001.npz"
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="trajectory-0001.npz is damaged"):
        read_dataset(tmp_path / "data")
    manifest = tmp_path / "data" / "dataset.json"
    manifest.write_text(manifest.read_text().replace('"version": 3', '"version": 4'))
    with pytest.raises(InputError, match="version 4.*upgrade"):
        read_dataset(tmp_path / "data")


def test_a_lone_long_step_keeps_only_its_ends():
    lone, two = (Protocol(30.0, (300.0,), length=t, substeps=4).schedule(120) for t in (30, 60))
    assert (lone.production_steps, lone.stride, two.stride) == (4, 4, 1)


def test_a_narrow_cell_is_widened_as_far_as_200_atoms_allow(copper):
    cells = (copper, copper.repeat(2), copper.repeat(4))
    assert [len(large_enough(atoms, 9.0)) for atoms in cells] == [108, 128, 256]


BRIEF = Protocol(8.0, (300.0,), (1.0,), 0.0, 0.0, 8.0, substeps=1, repeats=2)


def test_a_damaged_trajectory_is_made_again(copper, tmp_path, caplog):
    generate([copper], "emt", BRIEF, tmp_path / "my data")
    whole, path = read_dataset(tmp_path / "my data"), tmp_path / "my data" / "trajectory-0001.npz"
    path.write_bytes(path.read_bytes()[:500])
    generate([copper], "emt", BRIEF, tmp_path / "my data")
    again, said = read_dataset(tmp_path / "my data"), caplog.text
    np.testing.assert_array_equal(again.trajectories[1].momenta, whole.trajectories[1].momenta)
    assert "(1 done)" in said and "is damaged" in said


def test_the_next_command_can_be_typed_as_it_is_printed(copper, tmp_path, capsys):
    words = f"generate {tmp_path / 'cu.xyz'} --calculator emt {SHORT} --repeats 1 --jobs 1 -o"
    assert main([*words.split(), str(tmp_path / "my data")]) == 0
    assert str(tmp_path / "my data") in shlex.split(capsys.readouterr().out)


def test_a_checkpoint_of_another_cell_is_not_gone_on_from(copper, tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "_CHECKPOINT_SECONDS", 0.0)
    short_run(copper.repeat((2, 1, 1)), tmp_path / "used.npz")
    found, fresh = (short_run(copper, tmp_path / name) for name in ("used.npz", "fresh.npz"))
    np.testing.assert_array_equal(found.momenta, fresh.momenta)


def test_many_trajectories_resume(tmp_path, caplog):
    dimer, protocol = Atoms("Ar2", [[0, 0, 0], [3.8, 0, 0]]), dataclasses.replace(BRIEF, repeats=70)
    generate([dimer], "lj", protocol, tmp_path)
    last = tmp_path / "trajectory-0069.npz"
    whole = last.read_bytes()
    last.unlink()
    generate([dimer], "lj", protocol, tmp_path)
    assert "(69 done)" in caplog.text and last.read_bytes() == whole
    assert len(list(tmp_path.iterdir())) == 71 and len(read_dataset(tmp_path).trajectories) == 70


def test_fixed_atoms_are_released_with_a_word(copper, tmp_path, caplog):
    copper.set_constraint(FixAtoms([0]))
    generate([copper], "emt", BRIEF, tmp_path / "data")
    assert "constraints (FixAtoms) are released" in caplog.text
    moves = np.diff(read_dataset(tmp_path / "data").trajectories[0].positions, axis=0)
    assert np.linalg.norm(moves, axis=2).min() > 1e-4


def test_only_force_replaces_a_file_or_another_data_set(copper, tmp_path):
    (tmp_path / "out").write_text("mine")
    other = dataclasses.replace(BRIEF, repeats=1)
    for protocol, words in ((BRIEF, "not made by this command"), (other, "other settings")):
        with pytest.raises(InputError, match=f"{words}.*--force"):
            generate([copper], "emt", protocol, tmp_path / "out")
        generate([copper], "emt", protocol, tmp_path / "out", force=True)
        assert len(read_dataset(tmp_path / "out").trajectories) == protocol.repeats


@pytest.mark.parametrize(
    ("name", "value"),
    [("length", 1e12), ("equilibration", 1e12), ("substeps", 10**6), ("repeats", 10**9)],
)
def test_an_absurd_size_is_refused_before_anything_is_written(copper, tmp_path, name, value):
    with pytest.raises(InputError, match=f"--{name}"):
        generate([copper], "emt", dataclasses.replace(BRIEF, **{name: value}), tmp_path / "data")
    assert not (tmp_path / "data").exists()
