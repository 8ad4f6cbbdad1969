"""Audits, fallbacks and the harvest inside i-PI."""

import re
import signal
from pathlib import Path

import numpy as np
import pytest
from support import ipi_inputs as xml
from support.metal import MODEL, warm
from support.processes import read_properties, wait_until
from support.socket_runs import restart_step

from ipi_symplectic import InputError, ModelError
from ipi_symplectic.data.dataset import read_dataset

CHECKS = ("step", *(f"symplectic_{name}" for name in ("audits", "error", "fallbacks", "novelty")))
PLAIN = "<force forcefield='potential'/>"
WELL = PLAIN + "<force forcefield='well'/>"
FAILING = "<tolerance>1e-12</tolerance><max_iterations>1</max_iterations>"
FALLBACK = FAILING + "<on_failure>verlet</on_failure>"


def with_forces(forces, options="", motion=None):
    system = xml.system(motion or xml.motion(options=options)).replace(PLAIN, forces)
    fields = xml.potential() + xml.potential("well", stiffness=0, tether=0.3)
    return xml.simulation(system, fields, properties=CHECKS)


def on_sockets(options, forces=PLAIN, steps=20, lock=""):
    motion = xml.motion(options=options, source="forcefield='stepper'", timestep=30)
    system = xml.system(motion, warm()).replace(PLAIN, forces)
    fields = xml.socket() + xml.socket("potential", lock)
    return xml.simulation(system, fields, steps, properties=CHECKS)


def serve_emt(processes):
    warm().write(processes.folder / "atoms.xyz")
    return processes.driver("potential", "--calculator=emt", "--template=atoms.xyz")


def test_an_audit_leaves_the_trajectory_the_random_numbers_and_the_bias_alone(start):
    runs = []
    for options in ("", "<audit>0</audit>", "<audit>3</audit>"):
        virial = "<virial>potential</virial>"
        motion = xml.motion("npt", xml.thermostat() + xml.barostat(), options + virial)
        system = xml.system(motion, ensemble="<bias><force forcefield='bias'/></bias>")
        fields = xml.potential() + xml.potential("bias", stiffness=0, tether=0.05)
        run = start(xml.simulation(system, fields, properties=CHECKS)).steps(7)
        runs.append((run.state(), run.calls("bias"), run.calls(), run.table()))
    for state, bias_calls, _, _ in runs[1:]:
        assert bias_calls == runs[0][1]
        np.testing.assert_array_equal(np.vstack(state), np.vstack(runs[0][0]))
    # One call a step for the virial; an audit adds one for each short step, and one to start.
    assert [calls for _, _, calls, _ in runs] == [8 + 9, 8, 8 + 9 + 5]
    _, audits, error, _, _ = runs[2][3]
    assert audits.tolist() == [0, 0, 0, 1, 1, 1, 2, 2]
    assert error[2] == 0 and 1e-3 < error[3] == error[5] < 0.03


def test_an_audit_draws_none_of_a_potentials_own_random_numbers(start):
    inner = xml.potential("inner", atoms=4)
    rotated = f"<ffrotations name='potential'>{inner}<random>true</random></ffrotations>"
    run = start(xml.simulation(xml.system(xml.motion(options="<audit>1</audit>")), rotated))
    generator = run.simulation.fflist["potential"].prng
    before = str(generator.state)
    run.motion.step(0)
    assert run.motion.record.audits == 1 and str(generator.state) == before


def test_an_error_that_is_not_fit_stops_the_run_with_a_restart_that_opens(start):
    text = with_forces(PLAIN, "<audit>4</audit>")
    with pytest.raises(ModelError, match="does not follow <forces>: the audit found a Δp error"):
        start(text, stiffness=0.3).steps(10)
    assert start(Path("RESTART").read_text()).steps(1).simulation.step == 4


@pytest.mark.parametrize(
    ("forces", "lacks", "learned"),
    [
        (WELL, "the force 'well'", {"tether": 0.3}),
        (PLAIN.replace("/>", " weight='0.5'/>"), "the weight of 0.5", {"stiffness": 0.5}),
    ],
    ids=["second term", "weight"],
)
def test_extra_forces_stop_a_run_unless_the_model_learned_them(
    start, capsys, forces, lacks, learned
):
    with pytest.raises(ModelError, match=f"lacks {lacks}.*belongs in <bias>"):
        start(with_forces(forces)).steps(1)
    assert "any other force or weight belongs in <bias>" in capsys.readouterr().out
    assert start(with_forces(forces), **learned).steps(9).table()[1, -1] == 4
    assert start(with_forces(forces, "<audit>0</audit>")).steps(2).calls() == 0


def test_a_force_of_weight_zero_is_not_called_and_a_metropolis_run_is_not_audited(start):
    watched = PLAIN + "<force forcefield='well' weight='0'/>"
    assert start(with_forces(watched)).steps(2).calls("well") == 0
    exact = xml.motion("nvt", xml.thermostat(), "<metropolis>1</metropolis>")
    assert not start(with_forces(WELL, motion=exact)).steps(2).table()[1].any()


@pytest.mark.parametrize("virial", ["potential", "action"])
def test_fallback_steps_follow_the_potential_and_not_the_model(start, virial):
    def run(steps, timestep, options="", source=None):
        motion = xml.motion("npt", xml.barostat("flexible", bath=False), options, source, timestep)
        text = xml.simulation(
            xml.system(motion, pressure=3), properties=CHECKS[: 4 if source else 1]
        )
        return start(text, timestep=4.0, stiffness=0.2).steps(steps)

    expected = run(40, 1).state()
    fallen = run(10, 4, f"{FALLBACK}<virial>{virial}</virial>", "model='springs'")
    assert fallen.table()[3].tolist() == list(range(11))
    for ours, theirs, share in zip(fallen.state(), expected, (1e-3, 3e-3, 1e-3), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=share * np.abs(theirs).max())


def test_restart_keeps_the_counts_and_a_harvest_folder_of_any_name(start):
    text = with_forces(PLAIN, "<audit>2</audit><harvest>a &amp; b</harvest>")
    expected = start(text).steps(6).table()
    start(text).steps(3)
    continued = start(Path("RESTART").read_text()).steps(3).table()
    np.testing.assert_allclose(continued, expected[:, 4:], rtol=1e-4)
    assert len(read_dataset("a & b").trajectories) == 2
    start(with_forces(PLAIN, FALLBACK)).steps(2)
    assert start(Path("RESTART").read_text()).steps(1).table()[3, -1] == 3


def test_metropolis_refuses_the_fallback(start):
    options = "<metropolis>1</metropolis><on_failure>verlet</on_failure>"
    with pytest.raises(InputError, match="on_failure = verlet goes on without"):
        start(with_forces(PLAIN, motion=xml.motion("nvt", xml.thermostat(), options)))


@pytest.mark.slow
def test_a_harvest_survives_a_kill_and_the_log_ends_with_a_summary(processes):
    text = on_sockets(
        "<audit>2</audit><harvest>kept</harvest>", steps=10**6, lock="matching='lock'"
    )
    text = text.replace("symplectic_novelty", "symplectic_novelty, potential")
    text = text.replace("</output>", "<checkpoint filename='chk' stride='7'/></output>")
    table, last = processes.folder / "run.out", 0
    for ending in (signal.SIGKILL, signal.SIGTERM):
        ipi = processes.ipi(text)
        drivers = [processes.driver("stepper", "--model", MODEL), serve_emt(processes)]
        rows = last + 18
        wait_until(
            lambda rows=rows: table.exists() and table.read_text().count("\n") > rows, "rows"
        )
        ipi.signal(ending)
        for process in (ipi, *drivers):
            process.wait()
        for socket in processes.sockets.iterdir():
            socket.unlink()
        last = table.read_text().count("\n")
        text = (processes.folder / "run.chk").read_text()
    audits = restart_step(processes.folder) // 2
    assert audits <= len(read_dataset(processes.folder / "kept").trajectories) <= audits + 4
    assert re.search(r"@symplectic: summary: 0 of \d+ audits", ipi.output.splitlines()[-1])
    assert 0.005 < read_properties(table)["symplectic_error"][-1] < 0.04


@pytest.mark.slow
def test_an_unasked_audit_waits_for_a_client_that_comes_late(processes):
    ipi = processes.ipi(on_sockets("", PLAIN.replace("/>", " weight='0.5'/>")))
    processes.driver("stepper", "--model", MODEL)
    ipi.wait_for("the socket 'potential' has no driver yet")
    serve_emt(processes)
    assert ipi.wait() == 1 and "lacks the weight of 0.5" in ipi.output
    assert restart_step(processes.folder) == 0
