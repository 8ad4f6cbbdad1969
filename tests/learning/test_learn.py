"""A small ``learn`` from end to end: killed and resumed, extended, and found unfit."""

import contextlib
import dataclasses
import json
import os
import re
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.md.verlet import VelocityVerlet
from support.commands import command
from support.learning import BRIEF_COMMAND, shorten
from support.processes import script, wait_until
from support.two_basins import molecule

from ipi_symplectic import InputError, ModelError, Stepper, StepRequest, load_model
from ipi_symplectic.data import protocol
from ipi_symplectic.data.dataset import read_added, read_dataset
from ipi_symplectic.data.reference import PERIOD_CALLS, fastest_period
from ipi_symplectic.learning import labelling, loop, planning
from ipi_symplectic.learning.folder import VERSION, Folder
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.potentials import load_calculator
from ipi_symplectic.potentials.pool import CallCounter
from ipi_symplectic.units import FS, KB

pytestmark = pytest.mark.xdist_group("learn")
WORDS = (
    "learn argon.extxyz --calculator lj --temperatures 30,60 --max-calls 2500 --max-drift 0.2 "
    "--max-error 0.25 --jobs 1 --seed 2 -o argon.safetensors"
)


def argon():
    return bulk("Ar", a=5.3, cubic=True).repeat(2)


@pytest.fixture
def brief(monkeypatch):
    shorten(monkeypatch, 25, 1)


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """Return the folder, the labels that were there at the kill, and what the rest printed."""
    folder, prefix = tmp_path_factory.mktemp("learn"), BRIEF_COMMAND
    argon().write(folder / "argon.extxyz")
    # The second command names no kind, and must keep the folder's.
    words = [*WORDS.split(), "--kind", "implicit"]
    process, path = subprocess.Popen([*prefix, *words], cwd=folder), folder / "argon.learn"
    while process.poll() is None and not any(path.glob("data/trajectory-*-label-0003.npz")):
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -9
    at_kill = read_dataset(path / "data").trajectories
    return folder, at_kill, command(WORDS, folder, prefix=prefix)


def fresh_error(model, volume, temperature):
    """Take a step from a state that ASE has made, and compare it with ASE's Verlet."""
    stepper, atoms = Stepper(load_model(model)), argon().repeat((2, 1, 1))
    atoms.set_cell(atoms.cell * np.cbrt(volume), scale_atoms=True)
    noise = np.random.default_rng(5).normal(size=(len(atoms), 3))
    atoms.set_momenta(noise * np.sqrt(2 * KB * temperature * atoms.get_masses())[:, None])
    atoms.calc, timestep = load_calculator("lj"), stepper.model.info.timestep
    dynamics = VelocityVerlet(atoms, timestep / 10 * FS)
    dynamics.run(100)
    before = atoms.get_momenta()
    state = (atoms.numbers, atoms.get_masses(), atoms.cell.array, atoms.get_positions(), before)
    dynamics.run(10)
    exact = atoms.get_momenta() - before
    return np.linalg.norm(stepper.step(StepRequest(*state, timestep)).dp - exact) / np.linalg.norm(
        exact
    )


@pytest.mark.slow
def test_a_killed_run_keeps_its_labels_and_ends_with_a_true_verdict(learned):
    folder, at_kill, said = learned
    assert "Resuming" in said and "The model is fit to run from 30 to 60 K" in said
    assert "i-pi-symplectic run input.xml --model argon.safetensors --calculator lj" in said
    assert "slower events stay unseen" in said and "<repeat> 10 </repeat>" in said
    assert re.search(r"bias +energy \S+ ± \S+ meV/atom, pressure \S+ ± \S+ GPa", said)
    assert (folder / "argon.learn" / "proof.png").stat().st_size > 10_000
    stored, data = (
        read_stored(folder / "argon.safetensors"),
        read_dataset(folder / "argon.learn/data"),
    )
    assert {t.momenta.tobytes() for t in at_kill} < {t.momenta.tobytes() for t in data.trajectories}
    assert data.timestep == stored.info.timestep > 50 and stored.training["objections"] == []
    labelled = sum(len(trajectory.positions) for trajectory in data.trajectories)
    assert labelled < stored.training["calls"] <= 2500
    assert re.search(rf"cost +{stored.training['calls']} calls", said)
    verlet = float(re.search(r"with Verlet steps of (\S+) fs", said)[1])
    assert verlet == pytest.approx(fastest_period(argon(), load_calculator("lj")) / 12, rel=0.03)
    claimed = stored.info.held_out.dp
    assert claimed / 4 < fresh_error(folder / "argon.safetensors", 1.0, 45) < 1.5 * claimed < 0.3


@pytest.mark.slow
def test_a_finished_folder_gives_its_verdict_again_and_only_checks_the_potential(learned, tmp_path):
    folder, _, said = learned
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    calls = CallCounter(tmp_path / "argon.learn" / "calls")
    before, again = int(calls), command(WORDS, tmp_path, prefix=BRIEF_COMMAND)
    assert int(calls) - before < 10 and not (tmp_path / "argon.learn" / "unfinished").exists()
    findings = re.compile(r"  time step.*  speed here", re.DOTALL)
    assert findings.search(again)[0] == findings.search(said)[0]


@pytest.mark.slow
def test_a_kill_in_any_action_changes_nothing_of_the_model(brief, tmp_path, monkeypatch):
    options = LearnOptions((300.0,), 10.0, max_calls=900, max_drift=50.0, kind="explicit")
    potential, whole, parts = "support.two_basins:TwoBasins", tmp_path / "whole", tmp_path / "parts"
    verdict, killed = loop.learn([molecule()], potential, whole, options), set()

    def finish_or_die(folder, usual=Folder.finish_action):
        if folder.state.actions not in killed:
            killed.add(folder.state.actions)
            raise KeyboardInterrupt
        usual(folder)

    monkeypatch.setattr(Folder, "finish_action", finish_or_die)
    # Each new command would spend calls on a check of the potential, and so change the plans.
    monkeypatch.setattr(loop, "objection_to_resuming", lambda *_, **__: None)
    resumed = None
    while resumed is None:
        with contextlib.suppress(KeyboardInterrupt):
            resumed = loop.learn([molecule()], potential, parts, options)
    first, second = read_stored(whole), read_stored(parts)
    assert len(killed) >= 10 and resumed.fit == verdict.fit
    np.testing.assert_equal(second.weights, first.weights)
    assert second.training["calls"] - first.training["calls"] <= PERIOD_CALLS


@pytest.mark.slow
def test_going_on_from_a_model_adds_states_and_keeps_the_old(learned, brief, tmp_path):
    old, new = tmp_path / "old.safetensors", tmp_path / "new.safetensors"
    shutil.copy(learned[0] / "argon.safetensors", old)
    dense = argon()
    dense.set_cell(dense.cell * np.cbrt(0.9), scale_atoms=True)
    options = LearnOptions((40.0,), None, (1.0,), max_calls=900, max_drift=1.0, max_error=0.3)
    verdict = loop.learn([dense], "lj", new, dataclasses.replace(options, start=str(old)))
    before, after = (read_stored(path).info for path in (old, new))
    assert after.timestep == before.timestep and not before.explicit and not after.explicit
    assert after.states.volume[0] < 0.95 * before.states.volume[0]
    assert after.states.volume[1] >= before.states.volume[1]
    assert verdict.text.count("ps at constant energy") == 2
    assert fresh_error(new, 0.9, 40) < fresh_error(old, 0.9, 40)
    assert fresh_error(new, 1.0, 45) < 2 * fresh_error(old, 1.0, 45)


@pytest.mark.slow
def test_a_poor_model_of_a_cluster_is_written_and_called_unfit(brief, tmp_path, caplog):
    cluster = Atoms(argon()[:13].numbers, argon().positions[:13])
    options = LearnOptions((10.0,), 60.0, max_calls=400, max_drift=1.0, max_error=0.001)
    verdict = loop.learn([cluster], "lj", tmp_path / "m", options)
    assert not verdict.fit
    said, stored = verdict.text, read_stored(tmp_path / "m")
    assert "NOT fit to run: its Δp error is" in said and "The error limits it" in said
    assert stored.training["calls"] <= 400 and stored.training["objections"]
    assert "The explicit kind is given up, since its Δp error is" in caplog.text
    batches = {key.rpartition("-")[0] for key, _ in read_added(tmp_path / "m.learn" / "data")}
    assert sum(name.endswith("label") for name in batches) == 1
    assert not stored.info.explicit and re.search(r"kind +implicit \(not explicit: its Δp", said)
    assert stored.info.timestep == 60 and stored.info.states.volume is None


@pytest.mark.slow
def test_after_a_failed_proof_the_next_round_explores_from_its_end(tmp_path, monkeypatch):
    shorten(monkeypatch, 140, 2)
    walked, explored = [], labelling.explore_with_encounters

    def spy(context, model, starts, *rest):
        walked.extend(start.atoms.positions for start in starts if context.attempt.proofs)
        return explored(context, model, starts, *rest)

    monkeypatch.setattr(labelling, "explore_with_encounters", spy)
    monkeypatch.setattr(
        planning, "next_plan", lambda r, fixed_step: r[-1].plan if r[-1].refuted else None
    )
    options = LearnOptions(
        (40.0,), 60.0, max_calls=1800, max_drift=5.0, max_error=0.001, kind="implicit"
    )
    assert not loop.learn([argon()], "lj", tmp_path / "m", options).fit
    (path,) = tmp_path.glob("m.learn/states/*-proof1.npz")
    ends = np.load(path)["reached0"][:, 0]
    assert sum(any(np.array_equal(q, end) for end in ends) for q in walked) > len(walked) / 2


@pytest.mark.slow
def test_clients_on_a_socket_label_and_one_may_be_replaced(processes):
    argon().write(processes.folder / "argon.extxyz")
    address, calls = f"learn-{os.getpid()}", processes.folder / "argon.learn" / "calls"
    words = WORDS.replace("--calculator lj", f"--socket {address}").replace("2500", "900")
    learning = processes.start(*BRIEF_COMMAND, *words.split(), "--timestep", "60fs")
    client = [*script("i-pi-driver-symplectic"), "-u", "-a", address, "--calculator", "lj"]
    first = processes.start(*client, "--template", "argon.extxyz")
    wait_until(lambda: not learning.running or int(CallCounter(calls)) > 150, "the first calls")
    first.signal(signal.SIGKILL)
    others = [processes.start(*client, "--template", "argon.extxyz") for _ in range(2)]
    assert "The model is fit to run" in learning.finish()
    assert [process.wait() for process in others] == [0, 0]
    assert fresh_error(processes.folder / "argon.safetensors", 1.0, 45) < 0.2


@pytest.mark.slow
def test_a_narrow_cell_is_proven_in_a_wide_one_or_else_counts_twice(brief, tmp_path, monkeypatch):
    monkeypatch.setattr(protocol, "AMPLE_ATOMS", 32)
    options = LearnOptions((300.0,), 20.0, max_calls=400, max_drift=50.0, kind="explicit")
    for charge, atoms, factor in ((0, 256, 1), (1, 32, 2)):
        copper, model = bulk("Cu", cubic=True).repeat(2), tmp_path / f"m{charge}"
        copper.info["charge"] = charge
        said = loop.learn([copper], "emt", model, options).text
        tests = read_added(tmp_path / f"m{charge}.learn" / "tests")
        assert {len(t.numbers) for key, t in tests if re.search(r"proof\d-\d+$", key)} == {atoms}
        measured = max(map(float, re.findall(r"Δp error +([\d.]+)% on", said))) / 100
        assert read_stored(model).info.held_out.dp == pytest.approx(factor * measured, abs=1e-3)


def test_the_time_limit_ends_the_work(tmp_path):
    verdict = loop.learn([argon()], "lj", tmp_path / "m", LearnOptions((40.0,), time_limit=1e-9))
    assert not verdict.fit and "NO model yet, since the --time-limit" in verdict.text
    assert not (tmp_path / "m").exists()


def test_nothing_of_the_users_is_replaced_without_force(tmp_path):
    def learn(name, **changes):
        options = LearnOptions(**{"temperatures": (40.0,), "time_limit": 1e-9} | changes)
        loop.learn([argon()], "lj", tmp_path / name, options)

    (tmp_path / "notes").write_text("mine")
    (tmp_path / "m.learn").mkdir()
    (tmp_path / "m.learn" / "notes").write_text("mine")
    with pytest.raises(InputError, match="notes exists and was not made by this command"):
        learn("notes")
    with pytest.raises(InputError, match="m.learn exists and was not made by learn"):
        learn("m")
    learn("m", force=True)
    with pytest.raises(InputError, match=r"other settings \(temperatures\)"):
        learn("m", temperatures=(50.0,))
    record = tmp_path / "m.learn" / "learn.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": VERSION + 1}))
    with pytest.raises(InputError, match="later release"):
        learn("m")
    assert (
        (tmp_path / "notes").read_text() == (tmp_path / "m.learn" / "notes").read_text() == "mine"
    )


@pytest.mark.parametrize(
    ("structures", "changes", "words"),
    [
        ([argon()], {"temperatures": ()}, "give --temperatures"),
        ([], {}, "nothing to start from"),
        ([argon()], {"max_calls": 50}, "--max-calls must be at least 400"),
        ([argon()], {"temperatures": (-5.0,)}, "--temperatures must be above 0"),
        ([argon()], {"start": "al-emt-30fs"}, "does not know Ar"),
        ([], {"start": "al-emt-30fs", "kind": "explicit"}, "--from keeps its kind"),
        ([argon()], {"timestep": 900.0}, "past half the fastest period"),
        ([Atoms(range(1, 61), 3 * np.arange(180).reshape(60, 3))], {}, "at most 48 elements"),
    ],
)
def test_a_request_that_cannot_work_is_explained(tmp_path, structures, changes, words):
    with pytest.raises((InputError, ModelError), match=words):
        options = LearnOptions(**{"temperatures": (40.0,)} | changes)
        loop.learn(structures, "lj", tmp_path / "m", options)
