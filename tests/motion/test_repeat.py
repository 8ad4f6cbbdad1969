"""Several of the model's steps in one of i-PI's, with a model whose step is known."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import ipi_inputs as xml
from support.socket_runs import crystal

from ipi_symplectic import ModelError, SolverError
from ipi_symplectic.data.dataset import read_dataset
from ipi_symplectic.motion import refusals
from ipi_symplectic.units import KB

STEP = 3


def repeated(repeat, options="", ensemble="nve", baths="", **more):
    options += f"<repeat>{repeat}</repeat>"
    motion = xml.motion(ensemble, baths, options, "model='leapfrog'", repeat * STEP)
    system = xml.system(motion, crystal())
    return xml.simulation(system, attributes="threading='false'", **more)


def test_a_repeated_step_is_so_many_steps_and_survives_a_restart(start):
    expected = start(repeated(1)).steps(12).state()
    properties = ("step", "time{femtosecond}", "symplectic_iterations")
    table = start(repeated(4, properties=properties)).steps(2).table()
    np.testing.assert_allclose(table, [[0, 1, 2], [0, 12, 24], [0, 4, 4]], rtol=1e-6)
    state = start(Path("RESTART").read_text()).steps(1).state()
    np.testing.assert_allclose(np.vstack(state), np.vstack(expected), atol=1e-5)


def test_an_audit_judges_each_of_the_steps_and_the_harvest_holds_them(start):
    def errors(repeat, audit, steps):
        options = f"<audit>{audit}</audit><harvest>harvest</harvest>"
        properties = ("symplectic_error", "symplectic_audits")
        return start(repeated(repeat, options, properties=properties)).steps(steps).table()[:, 1:]

    singly = errors(1, 1, 12)[0]
    error, audits = errors(6, 2, 2)
    assert audits.tolist() == [0, 1]
    assert error[1] == pytest.approx(np.sqrt(np.mean(singly[6:] ** 2)), rel=0.1)
    harvest = read_dataset(Path("harvest"))
    assert harvest.timestep == STEP and len(harvest.trajectories) == 6


def test_an_audit_of_a_long_repeat_still_stops_the_wrong_model(start):
    with pytest.raises(ModelError, match="does not follow <forces>"):
        start(repeated(40, "<audit>1</audit>"), stiffness=2).steps(1)


def speeds(start, steps):
    """The greatest speed in Å/fs after each of the model's steps, and the atom that has it."""
    run, found = start(repeated(1)), []
    for _ in range(steps):
        found.append(np.linalg.norm(run.steps(1).state()[1], axis=1) / run.system.beads.m[0])
    return 21.876912 * np.max(found, axis=1), np.argmax(found, axis=1)


def test_a_failure_inside_leaves_the_state_from_before_and_names_the_atom(start):
    fastest, atoms = speeds(start, 16)
    limit = 0.5 * (fastest[0] + fastest.max())
    failing = int(np.argmax(fastest > limit))
    assert 0 < failing < 15
    run = start(repeated(16), fastest=limit)
    before = run.state()
    with pytest.raises(SolverError, match=f"cannot vouch for this step: atom {atoms[failing]} "):
        run.steps(1)
    restarted = start(Path("RESTART").read_text())
    np.testing.assert_allclose(np.vstack(restarted.state()), np.vstack(before), atol=1e-6)


@pytest.mark.parametrize("on_failure", ["verlet", "warn"])
def test_a_run_that_goes_on_after_a_failure_spans_all_the_steps(start, capsys, on_failure):
    options = f"<on_failure>{on_failure}</on_failure>"
    properties = ("symplectic_failures", "symplectic_fallbacks")
    expected = start(repeated(1, options), fastest=1e-9).steps(8).state()
    run = start(repeated(4, options, properties=properties), fastest=1e-9).steps(2)
    assert run.table()[:, -1].tolist() == [2, 2 if on_failure == "verlet" else 0]
    np.testing.assert_allclose(np.vstack(run.state()), np.vstack(expected), atol=1e-9)
    assert not re.search("guess|solve|S³|iterate", capsys.readouterr().out)


def test_metropolis_counts_the_steps_of_ipi(start):
    options = "<metropolis>2</metropolis><iterations>0</iterations>"
    run = start(repeated(3, options, "nvt", xml.thermostat(), stride=2)).steps(20)
    assert run.motion.record.tests == 10 and run.motion.record.acceptance > 0.7


def heating(start, barostat, options=""):
    """The range of the conserved quantity in kT, where a step is the period of a molecule."""
    repeat, molecules = 37, {"stiffness": 2.0, "outer": 0.1}
    step = repeat * STEP
    baths = xml.thermostat(tau=10 * step) + xml.barostat(barostat, 25 * step, bath_tau=10 * step)
    ensemble = "nst" if barostat == "anisotropic" else "npt"
    text = repeated(repeat, options, ensemble, baths, forcefields=xml.potential(**molecules))
    _, conserved, _, volume = start(text, **molecules).steps(200).table()
    assert np.ptp(volume) > 3
    return np.ptp(conserved) / (KB * 300)


@pytest.mark.parametrize("barostat", ["isotropic", "flexible", "anisotropic"])
def test_a_piston_does_not_heat(start, barostat):
    assert heating(start, barostat) < 1


def test_the_same_piston_would_heat_with_the_virial_from_the_action(start, monkeypatch):
    monkeypatch.setattr(refusals, "_check_repeated_barostat", lambda *_: None)
    assert heating(start, "isotropic", "<virial>action</virial>") > 3
