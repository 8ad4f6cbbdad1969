"""Runs that leave the states of a shipped crystal's model, through the commands that users type."""

import re
import shlex
import signal

import numpy as np
import pytest
from ase import units
from ase.build import bulk, fcc111
from ase.io import read
from support import ipi_inputs as xml
from support.commands import command
from support.metal import CountingEMT, warm
from support.processes import Processes, read_properties

from ipi_symplectic import ModelError, load_model, read_run
from ipi_symplectic.ase import SymplecticLangevin
from ipi_symplectic.io.mends import MendFiles
from ipi_symplectic.learning.mending import mend_options, next_action
from ipi_symplectic.learning.policy import Do, Prove, Stop
from ipi_symplectic.learning.state import Attempt, Round, State, Survey
from ipi_symplectic.monitor.supervisor import require_rare_mends

MODEL = "al-emt-30fs-explicit"
COLUMNS = ("step", "conserved{electronvolt}", "symplectic_error", "symplectic_audits")
STIFFER = """from ase.calculators.emt import EMT
from ase.calculators.mixing import LinearCombinationCalculator
def calculator():
    return LinearCombinationCalculator([EMT()], [1.25])
"""


def crystal(lattice=4.04):
    return warm(bulk("Al", a=lattice, cubic=True).repeat(3))


def an_input(atoms, steps, options="", ramp="", forces="", fields=""):
    motion = xml.motion("nvt", xml.thermostat(tau=300), options, "forcefield='stepper'", 30)
    motion = f"<motion mode='multi'>{motion}{ramp}</motion>" if ramp else motion
    system = xml.system(motion, atoms, 500).replace("</forces>", forces + "</forces>")
    frames = "<trajectory filename='q' stride='50'>positions</trajectory>"
    fields += xml.socket() + xml.socket("potential")
    return xml.simulation(system, fields, steps, 20, COLUMNS, outputs=frames)


def run(processes, *words, calculator="emt"):
    sockets = ("-S", processes.prefix)
    return processes.command("run", *words, "--model", MODEL, "--calculator", calculator, *sockets)


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.mark.slow
def test_a_crystal_that_is_heated_through_melting_is_mended_in_spite_of_a_kill(processes):
    ends = "<t_start units='kelvin'>500</t_start><t_end units='kelvin'>1200</t_end>"
    ramp = f"<motion mode='t_ramp'><t_ramp>{ends}<total_steps>1800</total_steps></t_ramp></motion>"
    folder = processes.folder
    (folder / "input.xml").write_text(an_input(crystal(4.12), 3000, ramp=ramp))
    killed = run(processes, "input.xml")
    killed.wait_for("labels take steps")
    killed.signal(signal.SIGKILL)
    killed.wait()
    failed, resumed = map(
        int, re.search(r"step (\d+) failed.* to step (\d+)", killed.output).groups()
    )
    assert 0 < resumed < failed - 100

    output = run(processes, "input.xml").finish()
    assert f"Mend 1: step {failed} failed" in output and "Resuming from" in output
    table, mends = read_properties(folder / "run.out"), read_run(folder / "run").mends
    assert table["step"].tolist() == list(range(0, 3001, 20))
    steps = re.findall(r"Step:\s*(\d+)", (folder / "run.q_0.xyz").read_text())
    assert list(map(int, steps)) == list(range(0, 3001, 50))
    assert (mends[0].step, mends[0].resumed) == (failed, resumed)
    jumps = np.abs(np.diff(table["conserved"]))
    for mend in mends:
        assert mend.calls < 1000 and jumps[mend.resumed // 20] < 5 * np.median(jumps)
    assert 0 < table["symplectic_error"][-1] < 0.05
    assert load_model(folder / "run.mended-1.safetensors").info.timestep == 30
    assert "Mend 1: in step" in command("report run", folder)

    restart = folder / "RESTART"
    restart.write_text(re.sub(r"(<total_steps>\s*)3000", r"\g<1>3100", restart.read_text()))
    output = run(processes, "RESTART").finish()
    assert f"goes on with {mends[-1].model}" in output and "Mend " not in output


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_in_ase_a_surface_is_mended_from_a_small_cell_and_the_crystal_is_kept(tmp_path):
    def dynamics(atoms, model, **options):
        bath = {"temperature_K": 500, "friction": 0.003 / units.fs, "rng": np.random.default_rng(0)}
        return SymplecticLangevin(atoms, 30 * units.fs, model, **bath, **options)

    def error(atoms, model):
        audited, squares = dynamics(atoms, model, audit=5), []
        for _ in range(8):
            audited.run(5)
            squares.append(audited.tally.error**2)
        return np.sqrt(np.mean(squares))

    slab = warm(fcc111("Al", (6, 6, 8), 4.04, 7, orthogonal=True, periodic=True), 500)
    path = tmp_path / "slab.traj"
    mending = dynamics(slab, MODEL, on_failure="mend", trajectory=str(path), loginterval=50)
    mending.run(300)
    (mend,) = mending.mends
    assert mend.model == str(tmp_path / "slab.mended-1.safetensors") and mend.calls < 1000
    assert len(read(path, ":")) == 7 and len(slab.calc.atoms) == len(slab)
    labels = list((tmp_path / "slab.mended-1.learn" / "data").glob("*.npz"))
    assert labels and max(len(np.load(label)["numbers"]) for label in labels) < 150
    assert error(slab, mend.model) < 0.05
    assert error(crystal(4.02), mend.model) < 1.3 * error(crystal(4.02), MODEL)


@pytest.mark.slow
def test_stock_ipi_stops_at_a_vacancy_and_prints_a_command_that_mends(processes):
    atoms, folder = crystal()[1:], processes.folder
    atoms.write(folder / "atoms.xyz")

    def start(model, text=None, name="input.xml"):
        ipi = processes.ipi(text, name)
        processes.driver("stepper", "--model", model)
        processes.driver("potential", "--calculator=emt", "--template=atoms.xyz")
        return ipi

    ipi = start(MODEL, an_input(atoms, 700))
    assert ipi.wait() == 1 and "a few atoms has stayed high" in ipi.output
    program, *words = shlex.split(re.search("`(.*)`", ipi.output)[1])
    assert program == "i-pi-symplectic" and "is fit to run" in processes.command(*words).finish()
    assert "the novelty was high" in (output := start(words[-1], name="RESTART").finish())
    assert "!W! @symplectic: the novelty" not in output
    assert read_properties(folder / "run.out")["step"].tolist() == list(range(0, 701, 20))


@pytest.mark.slow
def test_another_potential_and_a_wall_stop_the_run_and_are_not_learned(processes):
    folder = processes.folder
    (folder / "stiffer.py").write_text(STIFFER)
    (folder / "input.xml").write_text(an_input(crystal(), 100))
    stopped = run(processes, "input.xml", calculator="stiffer:calculator")
    assert stopped.wait() == 1 and "has learned another potential" in stopped.output

    wall = xml.potential("wall", atoms=108, stiffness=0, tether=2)
    text = an_input(crystal(), 100, forces="<force forcefield='wall'/>", fields=wall)
    (folder / "input.xml").write_text(text)
    stopped = run(processes, "input.xml")
    assert stopped.wait() == 1 and "belongs in <bias>" in stopped.output
    assert "Mend" not in stopped.output and not list(folder.glob("*.safetensors"))


@pytest.mark.slow
def test_a_run_in_range_and_one_that_asks_to_stop_are_not_mended(processes):
    (processes.folder / "input.xml").write_text(an_input(crystal(4.02), 1000))
    assert "Mend" not in run(processes, "input.xml").finish()
    text = an_input(crystal(3.65), 100, "<on_failure>stop</on_failure>")
    (processes.folder / "input.xml").write_text(text)
    stopped = run(processes, "input.xml")
    assert stopped.wait() == 1 and "Mend the model with `" in stopped.output
    assert not list(processes.folder.glob("*.learn"))


def test_only_the_same_state_goes_on_with_an_unfinished_mend(tmp_path):
    files, first = MendFiles(tmp_path / "run"), tmp_path / "run.mended-1.safetensors"
    assert files.next_model(files.write_failure(crystal())) == first
    first.with_suffix(".learn").mkdir()
    assert files.next_model(files.write_failure(crystal())) == first
    assert files.next_model(files.write_failure(crystal(4.1))).name == "run.mended-2.safetensors"
    first.touch()
    assert files.next_model(resuming=True) != first


def test_mends_must_be_rare():
    require_rare_mends([10, 20, 30, 40], 50, 1, "step 50 failed")
    require_rare_mends([10, 20, 30, 40, 50], 300, 10, "step 300 failed")
    with pytest.raises(ModelError, match="step 60 failed, after 5 mends"):
        require_rare_mends([10, 20, 30, 40, 50], 60, 1, "step 60 failed")


def test_a_mend_takes_three_rounds_at_the_models_own_step_before_its_proof():
    state = State("explicit", survey=Survey(90, 90, 3.75, [], 0.01))
    options, seen = mend_options(timestep=30.0), []
    while not isinstance(action := next_action(state, options, "explicit"), Prove | Stop):
        if isinstance(action, Attempt):
            state.attempts.append(action)
        elif isinstance(action, Round):
            state.attempts[0].rounds.append(action)
        else:
            name = {Do.LABEL: "labelled", Do.FIT: "model", Do.EXCURSION: "excursion"}[action]
            setattr(state.attempts[0].rounds[-1], name, True)
            seen.append(action.value)
    assert seen == ["label", "fit", "excursion", "label", "fit", "excursion", "label", "fit"]
    assert action == Prove(2) and {each.plan.substeps for each in state.attempts[0].rounds} == {8}
    assert sum(each.calls for each in state.attempts[0].rounds) < 600


def test_without_a_calculator_ase_refuses_to_begin():
    atoms = crystal()
    atoms.calc = None
    bath = {"temperature_K": 300, "friction": 0.1, "on_failure": "mend"}
    with pytest.raises(ValueError, match="set atoms.calc"):
        SymplecticLangevin(atoms, 30 * units.fs, MODEL, **bath).run(1)
    atoms.calc = CountingEMT()
    SymplecticLangevin(atoms, 30 * units.fs, MODEL, **bath).run(1)
