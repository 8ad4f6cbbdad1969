"""The motion beside i-PI's other moves, and in scripts."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ipi.utils.io.inputs.io_json import xmlnode_to_json
from ipi.utils.io.inputs.io_xml import xml_parse_string
from support import ipi_inputs as xml
from support.springs import crystal

from ipi_symplectic import InputError, SolverError

NVT = xml.motion("nvt", xml.thermostat(tau=20))


def ramp(kind, units, first, last):
    return (
        f"<motion mode='{kind}_ramp'><{kind}_ramp><{kind}_start units='{units}'>{first}"
        f"</{kind}_start><{kind}_end units='{units}'>{last}</{kind}_end><logscale>false</logscale>"
        f"<total_steps>50</total_steps></{kind}_ramp></motion>"
    )


def test_ramps_reach_the_thermostat_and_the_barostat(start):
    baths = xml.thermostat(tau=20) + xml.barostat(tau=300, bath_tau=30)
    moves = xml.motion("npt", baths) + ramp("t", "kelvin", 50, 400) + ramp("p", "gigapascal", 0, 5)
    system = xml.system(f"<motion mode='multi'>{moves}</motion>", crystal(16), temperature=50)
    properties = ("temperature{kelvin}", "pressure_md{gigapascal}", "symplectic_iterations")
    run = start(xml.simulation(system, xml.potential(atoms=16), properties=properties), atoms=16)
    temperature, pressure, iterations = run.steps(130).table()[:, 70:]
    assert temperature.mean() == pytest.approx(400, rel=0.15)
    assert pressure.mean() == pytest.approx(5, rel=0.1)
    assert iterations.min() >= 1


def test_atom_swaps_keep_the_conserved_quantity(start):
    atoms = crystal()
    atoms.symbols[:2] = "Si"
    swap = "<motion mode='atomswap'><atomswap><names>[Al, Si]</names></atomswap></motion>"
    system = xml.system(f"<motion mode='multi'>{NVT}{swap}</motion>", atoms)
    # Springs bind by index, so only an atom's tether is the same wherever it is swapped to.
    run = start(
        xml.simulation(system, xml.potential(stiffness=0, tether=0.1)), stiffness=0, tether=0.1
    )
    before = run.state()[0]
    _, conserved, potential, _ = run.steps(6).table()
    assert np.abs(run.state()[0] - before).max() > 3
    assert np.ptp(conserved) < 1e-3 * np.ptp(potential)


@pytest.mark.parametrize("options", ["", "<metropolis>1</metropolis>"])
def test_replicas_exchange_and_each_keeps_its_conserved_quantity(start, options):
    motion = xml.motion("npt", xml.thermostat() + xml.barostat(), options, timestep=4)
    systems = [xml.system(motion, temperature=t, prefix=f"T{t}") for t in (300, 350, 400)]
    exchange = "<smotion mode='remd'><remd><stride>3</stride></remd></smotion>"
    properties = (*xml.PROPERTIES, "ensemble_temperature{kelvin}")
    text = xml.simulation("".join(systems), properties=properties, extra=exchange)
    run = start(text, timestep=4.0).steps(40)
    for t in (300, 350, 400):
        _, conserved, _, _, temperature = run.table(f"T{t}_run.out")
        assert len(set(temperature.round())) > 1
        assert np.ptp(conserved) < 2e-3


def test_a_json_input_runs_like_its_xml(start):
    text = xml.simulation(xml.system(xml.motion("nvt", xml.thermostat(), "<mixing>0.5</mixing>")))
    as_json = json.dumps({"simulation": xmlnode_to_json(xml_parse_string(text).fields[0][1])})
    expected = start(text).steps(5).table()
    np.testing.assert_array_equal(start(as_json).steps(5).table(), expected)


def test_a_script_reads_properties_and_sets_the_state(start):
    simulation = start(xml.simulation(xml.system(xml.motion()))).steps(3).simulation
    saved = simulation.get_structures()
    simulation.run(4)
    expected = simulation.get_structures().positions
    assert simulation.properties("symplectic_iterations") >= 1
    assert 0 < simulation.properties("symplectic_residual") < 1e-3
    simulation.thermalize_momenta(900)
    simulation.set_structures(saved)
    simulation.run(4)
    np.testing.assert_allclose(simulation.get_structures().positions, expected, atol=1e-10)


def test_a_script_gets_the_error_and_the_last_good_step(start):
    # Mixing by half gains a factor of two an iteration, which a far hotter state outruns.
    options = "<solver>fixed_point</solver><mixing>0.5</mixing><max_iterations>15</max_iterations>"
    run = start(xml.simulation(xml.system(xml.motion(options=options)))).steps(2)
    run.system.beads.p *= 1e6
    Path("RESTART").unlink()
    with pytest.raises(SolverError, match="did not converge"):
        run.steps(2)
    assert "<step>2</step>" in Path("RESTART").read_text()


@pytest.mark.parametrize(
    ("motion", "bias"),
    [
        (xml.motion("npt", xml.barostat(), "<virial>potential</virial>" + xml.UNAUDITED), False),
        (xml.motion("npt", xml.barostat("stochastic-rescaling"), xml.UNAUDITED), False),
        (xml.motion("nvt", xml.thermostat(), "<metropolis>1</metropolis>"), False),
        (xml.motion(), True),
    ],
    ids=["piston", "rescaling", "metropolis", "bias"],
)
def test_nan_from_a_potential_never_reaches_restart(start, motion, bias):
    forcefields = xml.potential("bias" if bias else "potential", nan_from=4)
    forcefields += xml.potential() * bias
    system = xml.system(motion, ensemble="<bias><force forcefield='bias'/></bias>" * bias)
    with pytest.raises(InputError, match="NaN"):
        start(xml.simulation(system, forcefields)).steps(10)
    restarted = start(Path("RESTART").read_text())
    assert restarted.simulation.step == 2
    assert all(np.isfinite(array).all() for array in restarted.state())


def test_systems_that_ask_for_different_back_ends_each_get_their_own(start):
    atoms = bulk("Al", a=4.02, cubic=True)
    sources = [f"model='al-emt-30fs' device='cpu' backend='{b}'" for b in ("torch", "native")]
    systems = [
        xml.system(xml.motion(source=source, timestep=30), atoms, prefix=f"s{k}")
        for k, source in enumerate([*sources, sources[0]])
    ]
    run = start(xml.simulation("".join(systems)))
    models = [system.motion._stepper._stepper.model for system in run.simulation.syslist]
    assert [model.backend for model in models] == ["torch", "native", "torch"]
    assert models[0] is models[2]
