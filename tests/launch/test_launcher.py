"""``run``, ``demo`` and the Python interface behind them."""

import contextlib
import dataclasses
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.emt import EMT
from support import ipi_inputs
from support.processes import read_properties, wait_until
from support.socket_runs import (
    TRAJECTORIES,
    assert_each_frame_follows,
    crystal,
    learned,
    replicas,
    restart_step,
    wait_for_more_steps,
)

from ipi_symplectic.cli.main import main
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.io.outputs import read_run
from ipi_symplectic.launch import drivers as driver_module
from ipi_symplectic.launch.input_reader import read_input
from ipi_symplectic.launch.input_writer import Dynamics, write_input
from ipi_symplectic.launch.launcher import Drivers, RunError, launch
from ipi_symplectic.launch.simulation import last_state, simulate
from ipi_symplectic.models.loading import builtin_path

SMALL_STEPS = ipi_inputs.motion(source=None, timestep=2)


def start(processes, motion, *options, labels=None):
    system = ipi_inputs.system(motion, crystal(), prefix="r0", labels=labels)
    sockets = ipi_inputs.socket("potential") + ipi_inputs.socket() * ("stepper" in motion)
    text = ipi_inputs.simulation(system, sockets, steps=10**6, outputs=TRAJECTORIES)
    (processes.folder / "input.xml").write_text(text)
    launcher = processes.command(
        "run", "input.xml", "--calculator=emt", "-S", processes.prefix, *options
    )
    wait_for_more_steps(processes.folder, launcher)
    return launcher, psutil.Process(launcher.pid).children(recursive=True)


def assert_nothing_is_left(processes, children):
    def gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert len(children) >= 2
    wait_until(lambda: all(map(gone, children)), "the end of the children")
    assert not list(processes.sockets.iterdir())
    assert not (processes.folder / "EXIT").exists()


@pytest.mark.slow
def test_a_killed_driver_is_replaced_and_ctrl_c_leaves_only_restart(processes, model, stepper):
    launcher, children = start(processes, learned(), "--model", model, labels=["AL"] * 4)
    next(child for child in children if f"--model={model}" in child.cmdline()).kill()
    launcher.wait_for("starting it again")
    wait_for_more_steps(processes.folder, launcher)
    children = psutil.Process(launcher.pid).children()
    launcher.signal(signal.SIGINT)
    assert launcher.wait() == 130
    assert not any(child.is_running() for child in children)
    assert_nothing_is_left(processes, children)
    assert "RESTART continues" in launcher.output and "Traceback" not in launcher.output
    folder = processes.folder
    assert restart_step(folder) == assert_each_frame_follows(folder, stepper, 1)
    first = read_properties(folder / "r0_run.out")["potential"][0]
    assert first == pytest.approx(EMT().get_potential_energy(crystal()), abs=1e-6)


@pytest.mark.slow
def test_a_batch_system_may_signal_every_process(processes):
    launcher, children = start(processes, SMALL_STEPS)
    for process in (psutil.Process(launcher.pid), *children):
        with contextlib.suppress(psutil.NoSuchProcess):
            process.terminate()
    assert launcher.wait() == 128 + signal.SIGTERM
    assert_nothing_is_left(processes, children)
    steps = read_properties(processes.folder / "r0_run.out")["step"]
    assert list(steps) == list(range(restart_step(processes.folder) + 1))


@pytest.mark.slow
def test_even_a_launcher_that_is_killed_takes_its_children_along(processes):
    launcher, children = start(processes, SMALL_STEPS)
    launcher.signal(signal.SIGKILL)
    assert_nothing_is_left(processes, children)
    assert restart_step(processes.folder) >= 5
    assert "Kill signal" not in (processes.folder / "i-pi.log").read_text()


def test_a_driver_that_still_waits_for_ipi_ends_with_a_killed_launcher(tmp_path):
    code = """
import os, sys, psutil, pathlib
from ipi_symplectic.launch.processes import Child
Child([sys.executable, "-c", "import time; time.sleep(300)"], pathlib.Path("log"), None, {})
print(*(child.pid for child in psutil.Process().children()), flush=True)
os._exit(0)
"""

    def gone(pid):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
        return True

    children = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).split()
    assert children
    wait_until(lambda: all(map(gone, children)), "the end of the children")


@pytest.mark.slow
def test_a_drivers_error_ends_the_run_with_its_words(processes):
    path = write_input(processes.folder, crystal(), Dynamics(2.0, 5, symplectic=None))
    before = psutil.Process().children()
    with pytest.raises(RunError, match="the lj calculator is argon, got Al4"):
        launch(path, Drivers(calculator="lj"), processes.folder, prefix=processes.prefix)
    assert psutil.Process().children() == before
    assert not list(processes.sockets.iterdir())


@pytest.mark.slow
def test_an_exception_in_ipi_is_shown_and_leaves_no_socket(processes):
    dynamics = Dynamics(2.0, 5, symplectic=None, properties=["temprature"])
    path = write_input(processes.folder, crystal(), dynamics)
    with pytest.raises(RunError, match="temprature is not a recognized property"):
        launch(path, Drivers(), processes.folder, prefix=processes.prefix)
    assert not list(processes.sockets.iterdir())


@pytest.mark.parametrize(
    "change, drivers, words",
    [
        (("", ""), {}, "give --model"),
        (("", ""), {"model": "m", "calculator": "emt"}, "one <ffsocket> in <forces>.* has none"),
        (("", ""), {"model": "m", "template": "t"}, "--template"),
        (("forcefield='stepper'", "model='m'"), {"model": "m"}, "nothing to serve"),
        (("</simulation>", ""), {"model": "m"}, "i-PI cannot read"),
        (("<prng>", "<step>10</step><prng>"), {"model": "m"}, "raise its <total_steps>"),
        (("</symplectic>", "<tolerence/></symplectic>"), {"model": "m"}, "did you mean"),
        (("<address>stepper", "<address>taken"), {"model": "m"}, "s_taken exists"),
        (("<address>stepper", "<address>" + "s" * 120), {"model": "m"}, "too long"),
        (("<address>stepper", "<address>no/folder"), {"model": "m"}, "folder is missing"),
    ],
)
def test_what_cannot_run_is_refused_before_any_process_starts(processes, change, drivers, words):
    path, taken = processes.folder / "input.xml", Path(processes.prefix + "taken")
    path.write_text(replicas([crystal()]).replace(*change))
    taken.touch()
    with pytest.raises(InputError, match=words):
        launch(path, Drivers(**drivers), processes.folder, prefix=processes.prefix)
    assert taken.exists() and not (processes.folder / "i-pi.log").exists()


@pytest.mark.parametrize(
    ("timestep", "drivers", "words"),
    [
        (30.0, {"model": "al-emt-30f"}, "shipped model: al-emt-20fs, al-emt-30fs"),
        (30.0, {"calculator": "no_such:thing"}, "cannot build the calculator"),
        (30.0, {"calculator": "lj"}, "is argon"),
        (20.0, {}, "takes a time step of 30 fs"),
        (16.0, {"model": "argon-lj-16fs"}, "does not know the element Al"),
    ],
)
def test_a_wrong_model_or_calculator_leaves_earlier_output_in_place(
    processes, timestep, drivers, words
):
    folder = processes.folder
    path = write_input(folder, crystal(), Dynamics(timestep, 5))
    (folder / "run.out").write_text("earlier")
    drivers = Drivers(**{"model": "al-emt-30fs", "calculator": "emt"} | drivers)
    with pytest.raises(SymplecticError, match=words):
        launch(path, drivers, folder, prefix=processes.prefix)
    assert (folder / "run.out").read_text() == "earlier" and not (folder / "i-pi.log").exists()


def test_a_port_that_is_taken_is_refused(tmp_path):
    path = write_input(tmp_path, crystal(), Dynamics(2.0, 5, symplectic=None))
    with socket.create_server(("127.0.0.1", 0)) as other:
        place = f"<address>127.0.0.1</address><port>{other.getsockname()[1]}</port>"
        path.write_text(
            re.sub("<address>.*</address>", place, path.read_text()).replace("unix", "inet")
        )
        with pytest.raises(InputError, match="choose another <port>"):
            launch(path, Drivers(calculator="emt"), tmp_path)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ["auto:0", "auto:1", "auto:0"]),
        ({"device": "cuda"}, ["cuda:0", "cuda:1", "cuda:0"]),
        ({"device": "cuda:1"}, ["cuda:1"] * 3),
        ({"backend": "native"}, []),
    ],
)
def test_steppers_are_spread_over_the_gpus(tmp_path, monkeypatch, options, expected):
    monkeypatch.setattr(driver_module, "gpu_count", lambda: 2)
    summary = read_input(write_input(tmp_path, crystal(), Dynamics(30.0, 5)), tmp_path)
    commands = driver_module.driver_commands(summary, Drivers("m", steppers=3, **options), tmp_path)
    assert re.findall(r"--device=([\w:]+)", str(commands)) == expected


@pytest.mark.slow
def test_elements_reach_ipi_and_the_calculator(processes):
    path = write_input(processes.folder, crystal(), Dynamics(30.0, 2, stride=1))
    masses = f'<masses mode="manual" units="dalton">{[26.9815] * 4}</masses><velocities'
    path.write_text(path.read_text().replace("<velocities", masses))
    start = processes.folder / "start.xyz"
    start.write_text(start.read_text().replace("Al ", "M "))
    with pytest.raises(InputError, match="--elements"):
        launch(path, Drivers("al-emt-30fs", "emt"), processes.folder)
    assert (
        launch(path, Drivers("al-emt-30fs", "emt", elements={"M": "Al"}), processes.folder).step
        == 2
    )
    first = read_properties(processes.folder / "run.out")["potential"][0]
    assert first == pytest.approx(EMT().get_potential_energy(crystal()), abs=1e-6)


@pytest.mark.parametrize("pbc", [True, (True, True, False), False])
def test_ipi_reads_the_written_atoms_as_the_same_system(tmp_path, pbc):
    atoms = crystal(8)
    atoms.cell = atoms.cell[[1, 0, 2]] + [[0, 0, 0.3], [0, 0.5, 0], [0, 0, 0]]  # left-handed
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    atoms.pbc = pbc
    atoms.cell = atoms.cell * atoms.pbc[:, None]
    atoms.set_masses(np.linspace(20, 30, 8))
    atoms.set_momenta(np.random.default_rng(0).normal(size=(8, 3)))
    summary = read_input(write_input(tmp_path, atoms, Dynamics(30.0, 1)), tmp_path)
    read = summary.template("potential")
    assert list(read.pbc) == list(atoms.pbc)
    assert EMT().get_potential_energy(read) == pytest.approx(EMT().get_potential_energy(atoms))
    beads = summary.systems[0].beads
    np.testing.assert_allclose(np.array(beads.m) / 1822.8885, atoms.get_masses())
    kinetic = np.sum(np.square(np.array(beads.p)) / np.repeat(np.array(beads.m), 3)) / 2
    assert kinetic * 27.211386 == pytest.approx(atoms.get_kinetic_energy(), rel=1e-5)
    # Rotated together and not mirrored, this product of momenta and positions keeps its sign.
    twist = [
        np.sign(np.linalg.det([p[0], q[1], q[2]]) * (p[0] @ q[1]))
        for q, p in [(atoms.positions, atoms.get_momenta()), (read.positions, [beads.p[0, :3]])]
    ]
    assert twist[0] == twist[1]


@pytest.mark.slow
def test_new_weights_under_an_old_name_are_another_run(tmp_path):
    model = shutil.copy(builtin_path("al-emt-30fs-explicit"), tmp_path / "m.safetensors")
    arguments = tmp_path / "run", crystal(), Dynamics(30.0, 2, energies=False), Drivers(model)
    assert simulate(*arguments) == simulate(*arguments)
    shutil.copy(builtin_path("al-emt-30fs"), model)
    with pytest.raises(InputError, match="another model or calculator"):
        simulate(*arguments)


@pytest.mark.slow
def test_a_run_resumes_from_its_checkpoint_after_a_crash(tmp_path):
    atoms, drivers = crystal(), Drivers(calculator="emt")
    dynamics = Dynamics(
        *(4.0, 12, "npt", None), stride=2, trajectory_stride=3, momenta=True, checkpoint_stride=7
    )
    first = simulate(tmp_path, atoms, dynamics, drivers)
    whole, state = read_run(tmp_path), last_state(tmp_path)
    frames = whole.positions.vectors
    assert state.get_volume() == pytest.approx(whole.columns["volume"][-1], rel=1e-6)
    np.testing.assert_allclose(state.get_momenta(), whole.momenta.vectors[-1], atol=1e-4)
    assert simulate(tmp_path, atoms, dynamics, drivers) == first
    with pytest.raises(InputError, match="another input.xml"):
        simulate(tmp_path, atoms, dataclasses.replace(dynamics, seed=5), drivers)
    with pytest.raises(InputError, match="another model or calculator"):
        simulate(tmp_path, atoms, dynamics, Drivers(calculator="lj"))

    for name in ("RESTART", "run.out", "run.pos_0.xyz"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
    second = simulate(tmp_path, atoms, dataclasses.replace(dynamics, steps=16), drivers)
    assert second.step == 16 and second.wall_time > first.wall_time
    columns = read_properties(tmp_path / "run.out")
    assert list(columns["step"]) == list(range(0, 17, 2))
    np.testing.assert_allclose(columns["conserved"][:7], whole.columns["conserved"], atol=1e-6)
    np.testing.assert_allclose(read_run(tmp_path).positions.vectors[:5], frames, atol=1e-4)


@pytest.mark.slow
def test_energies_at_a_stride_of_their_own_resume_too(tmp_path):
    dynamics, drivers = (
        Dynamics(4.0, 7, symplectic=None, stride=1, energy_stride=3),
        Drivers(calculator="emt"),
    )
    simulate(tmp_path, crystal(), dataclasses.replace(dynamics, checkpoint_stride=5), drivers)
    (tmp_path / "RESTART").unlink()
    simulate(
        tmp_path, crystal(), dataclasses.replace(dynamics, steps=9, checkpoint_stride=5), drivers
    )
    assert list(read_properties(tmp_path / "run.energies")["step"]) == [0, 3, 6, 9]
    series = read_run(tmp_path).series
    assert (len(series["conserved"][0]), len(series["temperature"][0])) == (4, 10)


@pytest.mark.slow
def test_the_fast_settings_lose_no_output_when_ipi_is_killed(processes):
    folder, drivers = processes.folder, Drivers("al-emt-30fs")
    dynamics = Dynamics(
        30.0, 10**6, "nvt", energies=False, stride=1, trajectory_stride=7, checkpoint_stride=150
    )
    atoms = bulk("Al", a=4.02, cubic=True).repeat(2)
    write_input(folder, atoms, dynamics)
    launcher = processes.command("run", "input.xml", "--model=al-emt-30fs", "-S", processes.prefix)
    output = folder / "run.out"
    wait_until(
        lambda: output.exists() and output.read_text().count("\n ") > 151,
        "a step after the checkpoint",
    )
    children = psutil.Process(launcher.pid).children()
    next(child for child in children if child.cmdline()[-1].endswith("input.xml")).kill()
    assert launcher.wait() == 1 and "signal 9" in launcher.output
    assert 'safe_stride="100"' in (text := (folder / "input.xml").read_text()) and "flush=" in text
    steps = int(read_run(folder).columns["step"][-1]) + 15
    assert (
        simulate(folder, atoms, dataclasses.replace(dynamics, steps=steps), drivers).step == steps
    )
    assert list(read_properties(folder / "run.out")["step"]) == list(range(steps + 1))
    assert len(read_run(folder).positions.times) == steps // 7 + 1


@pytest.mark.slow
def test_a_folder_that_the_first_release_wrote_is_continued(tmp_path):
    shutil.copytree(Path(__file__).with_name("earlier-run"), tmp_path, dirs_exist_ok=True)
    earlier = (tmp_path / "run.out").read_text()
    dynamics = Dynamics(30.0, 8, "nvt", stride=2, trajectory_stride=2)
    simulate(tmp_path, bulk("Al", a=4.02, cubic=True), dynamics, Drivers("al-emt-30fs", "emt"))
    assert (tmp_path / "run.out").read_text().startswith(earlier)
    assert list(read_run(tmp_path).columns["step"]) == [0, 2, 4, 6, 8]


@pytest.mark.parametrize("options", [{}, {"audit": 5}, {"on_failure": "verlet"}])
def test_a_run_that_would_wait_for_a_potential_is_refused(tmp_path, options):
    dynamics = Dynamics(30.0, 5, symplectic=options, energies=not options)
    with pytest.raises(InputError, match="calculator"):
        simulate(tmp_path, Atoms("Al"), dynamics, Drivers("al-emt-30fs"))


@pytest.mark.slow
def test_an_audited_run_is_harvested_and_reported(tmp_path, capsys):
    (tmp_path / "input.xml").write_text("mine")
    options = {"audit": 10, "on_failure": "verlet", "harvest": "steps"}
    dynamics = Dynamics(30.0, 40, "nvt", options, stride=2)
    simulate(
        tmp_path,
        bulk("Al", a=4.02, cubic=True).repeat(2),
        dynamics,
        Drivers("al-emt-30fs", "emt"),
        force=True,
    )
    assert len(read_dataset(tmp_path / "steps").trajectories) == 4
    assert main(["report", str(tmp_path)]) == 0
    report = " ".join(capsys.readouterr().out.split())
    assert "steps taken by the potential 0 audits 4 " in report and "novelty: mean" in report
    assert re.search(
        r"Verdict: no sign of trouble. The audits found errors of at most \d\.\d%.$", report
    )


@pytest.mark.slow
def test_the_demo_runs_without_torch(processes):
    # Importing torch would now fail, in the demo's own process and in those that it starts.
    (processes.folder / "torch.py").write_text("import os; os._exit(9)")
    paths = os.pathsep.join(filter(None, [str(processes.folder), os.environ.get("PYTHONPATH")]))
    output = subprocess.check_output(
        [sys.executable, "-m", "ipi_symplectic", "demo", "--steps=10"],
        cwd=processes.folder,
        env=os.environ | {"PYTHONPATH": paths},
        stderr=subprocess.STDOUT,
        text=True,
    )
    folder = processes.folder / "demo-al"
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "drift (meV/atom/ps)" in output and "10/10" in output
    for method in ("symplectic", "explicit", "direct"):
        columns = read_properties(folder / method / "run.out")
        assert restart_step(folder / method) == columns["step"][-1] == 10
        assert columns["symplectic_iterations"].any() == (method != "direct")
        sockets = read_input(folder / method / "input.xml", folder / method).sockets.values()
        assert not any(Path(endpoint.path).exists() for endpoint in sockets)
