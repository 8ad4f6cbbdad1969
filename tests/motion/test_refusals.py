"""What the motion cannot do is refused by name, and what it does not use is flagged."""

from pathlib import Path

import numpy as np
import pytest
from support import ipi_inputs as xml

from ipi_symplectic import InputError, ModelError

BATH = xml.thermostat()
RESCALING = xml.barostat("stochastic-rescaling")
ACTION = "<virial>action</virial>"
METROPOLIS = "<metropolis>2</metropolis>"
REPEAT = "<repeat>3</repeat>"
BOSONS = "<bosons>[0, 1]</bosons>"
QUANTUM = (
    "<thermostat mode='gle'><A shape='(3,3)'>[1.88e-4, -3.43e-4, 4.98e-4, -2.18e-4, 1.415e-3, "
    "-1.831e-3, 4.88e-4, 1.032e-3, 1.410e-3]</A><C shape='(3,3)' units='kelvin'>[103.85, -22.08, "
    "-54.22, -22.08, 81.16, -39.57, -54.22, -39.57, 99.35]</C></thermostat>"
)
SWAP = "<motion mode='atomswap'><atomswap><names>[Al]</names></atomswap></motion>"


def local(*arguments, ensemble="", **named):
    return xml.simulation(xml.system(xml.motion(*arguments, **named), ensemble=ensemble))


def remote(attributes="", extra="", ensemble=""):
    system = xml.system(xml.motion(source="forcefield='stepper'"), ensemble=ensemble)
    return xml.simulation(system, xml.potential() + xml.socket("stepper", attributes, extra))


REFUSED = {
    "<bosons>": local().replace("<forces>", f"<normal_modes>{BOSONS}</normal_modes><forces>"),
    "multiple time stepping.*<nmts>": local(baths="<nmts>[1, 4]</nmts>"),
    "multiple time stepping.*<mts_weights>": local().replace(
        "'potential'/>", "'potential'><mts_weights>[0, 1]</mts_weights></force>"
    ),
    "BAOAB": local().replace("'nve'", "'nvt' splitting='baoab'"),
    'does not support <dynamics mode="sc">': local("sc"),
    "<hamiltonian_weights>": local(ensemble="<hamiltonian_weights>[0.5]</hamiltonian_weights>"),
    "needs <dynamics> with the model's <timestep>": xml.simulation(
        xml.system("<motion mode='symplectic_ml'><symplectic model='springs'/></motion>")
    ),
    "npt needs a <barostat>": local("npt", BATH),
    "only supported with the RGB": local("nst", xml.barostat()),
    "needs a periodic cell": local("npt", xml.barostat(), "<periodic>none</periodic>"),
    "action drives a barostat": local("nvt", BATH, ACTION),
    "stochastic-rescaling barostat has none": local("npt", RESCALING, ACTION),
    'pbc="true" would wrap': remote("pbc='true'"),
    "no <activelist>": remote(extra="<activelist>[0, 1]</activelist>"),
    "remove its <offset>": remote(extra="<offset>1</offset>"),
    "also used as a force": remote().replace(
        "<force forcefield='potential'", "<force forcefield='stepper'"
    ),
    "give <forces> and <bias>": remote(ensemble="<bias><force forcefield='stepper'/></bias>"),
    "must name an <ffsocket>; the input has stepper": remote().replace("d='stepper", "d='steper"),
    "must name an <ffsocket>; the input has none": local(source="forcefield='potential'"),
    'needs <symplectic forcefield="NAME"/>': local(source=""),
    "both forcefield and model": local(source="forcefield='stepper' model='springs'"),
    "both forcefield and device": local(source="forcefield='stepper' device='cpu'"),
    "no option 'tolerence'; did you mean <tolerance>": local(options="<tolerence>1</tolerence>"),
    "no attribute 'virial'; did you mean <virial>": local(source="model='a' virial='action'"),
    "no option 'model'; did you mean model=": local(options="<model>springs</model>"),
    "<mixing> twice": local(options=2 * "<mixing>0.5</mixing>"),
    "got the text 'stepper'": local(options="stepper"),
    "tolerance in <symplectic> must be a number.*'0,001'": local(
        options="<tolerance>0,001</tolerance>"
    ),
    "takes no units": local(options="<tolerance units='angstrom'>1e-4</tolerance>"),
    "tolerance must be a positive number": local(options="<tolerance>0</tolerance>"),
    "iterations must be 0 or more": local(options="<iterations>-1</iterations>"),
    "must be a whole number, got '2.5'": local(options="<metropolis>2.5</metropolis>"),
    "solver must be one of": local(options="<solver>newton</solver>"),
    "on_failure must be one of stop, warn": local(options="<on_failure>go</on_failure>"),
    "the label 'Q' names no element": xml.simulation(xml.system(xml.motion(), labels=["Q"] * 4)),
    "samples at a temperature": local(options=METROPOLIS),
    "with a <thermostat>": local("nvt", options=METROPOLIS),
    "a fixed number of iterations": local("nvt", BATH, METROPOLIS + "<iterations>8</iterations>"),
    "tolerance must be at most": local("nvt", BATH, METROPOLIS + "<tolerance>1e-2</tolerance>"),
    "on_failure = warn": local("nvt", BATH, METROPOLIS + "<on_failure>warn</on_failure>"),
    "draws a random volume": local("npt", BATH + RESCALING, METROPOLIS),
    "<C> matrix": local("nvt", xml.gle("<C shape='(2,2)'>[1, 0, 0, 2]</C>"), METROPOLIS),
    "memory of this gle thermostat": local("nvt", QUANTUM, timestep=30),
    "too long for the memory": local(
        "nvt", QUANTUM.replace("'gle'", "'nm_gle'").replace("(3,3)", "(1,3,3)"), timestep=30
    ),
    "repeat must be a whole number of steps, 1 or more, got 0": local(options="<repeat>0</repeat>"),
    "virial = action would heat": local("npt", xml.barostat(), ACTION + REPEAT),
    "rescaling barostat would heat": local("npt", RESCALING, REPEAT),
    "<bias> would kick the atoms only once in repeat = 3": local(
        options=REPEAT, ensemble="<bias><force forcefield='potential'/></bias>"
    ),
    "'out' would hold proposals.*multiple of 2, such as 2": local("nvt", BATH, METROPOLIS),
    "AtomSwap would act": xml.simulation(
        xml.system(f"<motion mode='multi'>{xml.motion('nvt', BATH, METROPOLIS)}{SWAP}</motion>")
    ),
    "ReplicaExchange would act": xml.simulation(
        xml.system(xml.motion("nvt", BATH, METROPOLIS)), extra="<smotion mode='remd'/>"
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_it_is_refused_before_any_file_is_written(start, message):
    with pytest.raises(InputError, match=message):
        start(REFUSED[message])
    assert not list(Path.cwd().iterdir())


FLAGGED = {
    "<thermostat> has no effect": local("nve", BATH),
    "<barostat> has no effect": local("nvt", BATH + xml.barostat()),
    "<tolerance> has no effect": local(
        options="<iterations>2</iterations><tolerance>1</tolerance>"
    ),
    "<optimizer> has no effect": local(extra="<optimizer mode='sd'/>"),
    "no atom has the label OW": local(options="<elements>OW:O</elements>"),
    "failure 1, going on": local(
        options="<on_failure> WARN </on_failure><max_iterations>1</max_iterations>"
    ),
}


@pytest.mark.parametrize("message", FLAGGED)
def test_it_is_flagged_even_in_a_quiet_log(start, capsys, message):
    start(FLAGGED[message]).steps(1)
    assert message in capsys.readouterr().out


@pytest.mark.parametrize("barostat", [xml.barostat(), RESCALING], ids=["piston", "rescaling"])
def test_a_barostat_stops_if_there_are_forces_but_no_virial(start, barostat):
    text = local("npt", BATH + barostat, "<virial>potential</virial>")
    gas = start(text.replace("<parameters>{}", "<parameters>{stiffness: 0}"), stiffness=0)
    assert np.ptp(gas.steps(2).table()[3]) > 0
    run = start(text)
    driver = run.simulation.fflist["potential"].driver
    whole = driver.springs
    driver.springs = lambda *state: (*whole(*state)[:2], np.zeros((3, 3)))
    with pytest.raises(InputError, match="'potential' returned no virial"):
        run.steps(2)


def test_a_fast_gle_runs_if_its_covariance_is_classical(start):
    drift = QUANTUM.partition("<C ")[0]
    bath = f"{drift}<C shape='(3,3)' units='kelvin'>{xml.listed(300 * np.eye(3))}</C></thermostat>"
    assert start(local("nvt", bath, timestep=30), timestep=30.0).steps(2).table()[0, -1] == 2


def test_a_plain_input_raises_no_flag(start, capsys):
    start(local("npt", BATH + xml.barostat())).steps(2)
    assert "@symplectic" not in capsys.readouterr().out


def test_a_missing_model_is_refused_at_the_start(start):
    with pytest.raises(ModelError, match="absent.pt"):
        start(local(source="model='absent.pt'"))
