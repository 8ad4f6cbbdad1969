"""Ring polymers in i-PI, on a crystal of springs that is far from classical at 50 K."""

import re
from pathlib import Path

import numpy as np
import pytest
from support import ipi_inputs as xml
from support import springs
from support.spring_model import PROVEN, write_spring_model

from ipi_symplectic import InputError, ModelError, block_average, read_run, summarise
from ipi_symplectic.units import FS, GPA, HBAR, KB

BEADS, KELVIN = 8, 50
PILE = xml.thermostat("pile_l", 200)
COLUMNS = (*xml.PROPERTIES, "kinetic_cv{electronvolt}", "temperature{kelvin}")


@pytest.fixture(scope="module")
def springy(tmp_path_factory):
    return write_spring_model(tmp_path_factory.mktemp("model") / "springs.safetensors")


def ring_input(model, ensemble="nvt", baths=PILE, options="", extra="", pressure=0, **more):
    timestep, source = more.pop("timestep", 20), model and f"model='{model}'"
    motion = xml.motion(ensemble, baths, options, source, timestep, extra)
    system = xml.system(motion, temperature=KELVIN, pressure=pressure, beads=BEADS)
    return xml.simulation(system, properties=COLUMNS, **more)


def harmonic_kinetic_energy():
    """That of all four atoms in eV, with this many beads."""
    atoms, potential = springs.crystal(), springs.Springs()
    moves = 1e-5 * np.eye(12).reshape(12, 4, 3)
    hessian = [-potential(atoms.cell.array, atoms.positions + move)[1].ravel() for move in moves]
    squares = np.linalg.eigvalsh(1e5 * np.array(hessian)).clip(min=1e-12) * FS**2 / 26.9815
    modes = 2 * BEADS * KB * KELVIN / HBAR * np.sin(np.pi * np.arange(BEADS) / BEADS)
    return KB * KELVIN / 2 * np.sum(squares / (squares + modes[:, None] ** 2))


@pytest.mark.parametrize("thermostat", ["pile_l", "pile_g"])
def test_the_kinetic_energy_is_the_quantum_one(start, springy, thermostat):
    text = ring_input(
        springy, baths=xml.thermostat(thermostat, 200), options=xml.UNAUDITED, stride=5
    )
    run = start(text).steps(1500)
    *_, kinetic, temperature = run.table()[:, 10:]
    expected, found = harmonic_kinetic_energy(), block_average(kinetic)
    assert expected > 1.8 * 6 * KB * KELVIN
    assert found.value == pytest.approx(expected, rel=0.025) and found.error < 0.01 * expected
    assert temperature.mean() == pytest.approx(KELVIN, rel=0.03)
    assert run.calls() <= BEADS * (1500 // 5 + 1)


@pytest.mark.parametrize(
    ("ensemble", "options"),
    [
        ("nve", ""),
        ("nve", "<repeat>4</repeat>"),
        ("npt", "<virial>action</virial>"),
        ("npt", "<virial>potential</virial>"),
    ],
)
def test_the_conserved_quantity_is_kept(start, springy, ensemble, options):
    weak = xml.thermostat("pile_g", 1e6, "<pile_lambda>1e-4</pile_lambda>")
    baths = weak + xml.barostat(tau=3000, bath=False) if ensemble == "npt" else ""
    timestep = 80 if "repeat" in options else 20
    run = start(ring_input(springy, ensemble, baths, options, pressure=1, timestep=timestep))
    _, conserved, potential, volume, *_ = run.steps(200).table()
    assert np.ptp(conserved) < 0.03 * np.ptp(potential)
    # The work of the pressure alone would break that bound.
    assert ensemble == "nve" or GPA * np.ptp(volume) > 0.1 * np.ptp(potential)
    assert run.motion.record.audits >= 5 and run.motion.record.worst_error < 0.02


def test_fixed_atoms_stay_in_every_bead(start, springy):
    run = start(ring_input(springy, extra="<fixatoms>[1]</fixatoms><fixcom>false</fixcom>"))
    before, (after, momenta, _) = run.state()[0], run.steps(30).state()
    assert np.abs(after - before)[1::4].max() < 1e-12 and np.abs(momenta[1::4]).max() < 1e-12
    assert after[::4].std(axis=0).min() > 0.01


def test_a_restart_goes_on_as_the_run_would_have_and_is_reported(start, springy):
    text = ring_input(springy, options=xml.UNAUDITED, outputs="<checkpoint stride='10'/>", steps=99)
    text = text.replace("kinetic_cv{electronvolt}", "kinetic_cv(Al){electronvolt}")
    whole, folder = start(text).steps(10), Path.cwd()
    checkpoint = (folder / "run.restart").read_text()
    expected, kinetic = whole.steps(10).state()[0], whole.table()[4]
    np.testing.assert_allclose(start(checkpoint).steps(10).state()[0], expected, atol=1e-5)
    rows = summarise({"run": read_run(folder / "run")})["run"].rows
    assert rows["kinetic energy of Al (meV/atom)"].value == pytest.approx(250 * kinetic.mean())


def test_a_failed_step_is_taken_by_the_potential(start, springy, tmp_path):
    timid = write_spring_model(tmp_path / "timid.safetensors", most_kinetic=1e-9)
    options = "<on_failure>verlet</on_failure>"
    learned, true = (start(ring_input(m, options=options)).steps(5) for m in (springy, timid))
    assert (learned.motion.record.fallbacks, true.motion.record.fallbacks) == (0, 5)
    moved = learned.state()[0] - np.tile(learned.state()[0][:4], (BEADS, 1))
    assert np.abs(true.state()[0] - learned.state()[0]).max() < 0.02 * np.abs(moved).max()


@pytest.mark.parametrize("proven", [None, type(PROVEN)(4, 20.0), type(PROVEN)(8, 100.0)])
def test_a_ring_that_was_not_proven_stops_the_run_and_names_its_mend(start, tmp_path, proven):
    run = start(ring_input(write_spring_model(tmp_path / "other.safetensors", ring=proven)))
    with pytest.raises(ModelError, match=r"8 beads at 50 K.*mend .*--temperatures 50 --beads 8"):
        run.steps(150)
    assert Path("run.failure.extxyz").read_text().startswith("4\n")


def modes(text):
    return lambda given: given.replace("<forces>", f"<normal_modes>{text}</normal_modes><forces>")


def with_bath(bath):
    return lambda given: given.replace(PILE, bath)


def with_option(text):
    return lambda given: given.replace("</symplectic>", f"{text}</symplectic>")


def with_barostat(mode):
    return lambda given: with_bath(PILE + xml.barostat(mode))(given).replace("'nvt'", "'npt'")


COLOURED = f"<A shape='(8,1,1)'>{8 * [1e-3]}</A><C shape='(8,1,1)'>{8 * [1e-3]}</C>"
REFUSED = {
    "PIGLET": with_bath(f"<thermostat mode='nm_gle'>{COLOURED}</thermostat>"),
    "PI\\+GLE": with_bath(xml.gle("<C shape='(2,2)'>[1e-3, 0, 0, 1e-3]</C>")),
    "<bosons>": modes("<bosons>[0, 1]</bosons>"),
    'style="pa-cmd"': modes("<frequencies style='pa-cmd'>[0.01]</frequencies>"),
    "<open_paths>": modes("<open_paths>[0]</open_paths>"),
    "contraction": lambda given: given.replace("<force forcefield", "<force nbeads='2' forcefield"),
    "<bias>": lambda given: given.replace(
        "</ensemble>", "<bias><force forcefield='potential'/></bias></ensemble>"
    ),
    "<metropolis>": with_option("<metropolis>1</metropolis>"),
    'only <barostat mode="isotropic">': with_barostat("flexible"),
    "repeat to at most 2": lambda given: with_option("<repeat>3</repeat>")(given).replace(
        ">20<", ">60<"
    ),
    "need a <temperature>": lambda given: re.sub("<temperature.*</temperature>", "", given),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_right_is_refused_by_name(start, springy, name):
    with pytest.raises(InputError, match=name):
        start(REFUSED[name](ring_input(springy)))
