"""Models that are wrong on purpose, on systems whose distribution is known."""

import numpy as np
import pytest
from support import ipi_inputs as xml
from support.springs import EV, Springs, crystal

from ipi_symplectic.units import GPA, KB

FREE = "<fixcom>false</fixcom>"
RARELY_SAVED = "safe_stride='999'"
PROPERTIES = (*xml.PROPERTIES, "symplectic_acceptance", "kinetic_md{electronvolt}")


def oscillator(start, block, bath=None, stride=None, model_tether=1.0):
    """One atom on a tether of 2 eV/Å², which the model takes for half as stiff."""
    options = f"<metropolis>{block}</metropolis>" + xml.UNAUDITED * (not block)
    motion = xml.motion("nvt", bath or xml.thermostat(tau=60), options, timestep=30, extra=FREE)
    text = xml.simulation(
        xml.system(motion, crystal(1)),
        xml.potential(atoms=1, stiffness=0, tether=2.0),
        stride=stride or max(block, 1),
        properties=PROPERTIES,
        attributes=RARELY_SAVED,
    )
    return start(text, timestep=30.0, atoms=1, stiffness=0, tether=model_tether)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("block", "bath", "steps", "expected"),
    [(0, None, 1000, 3.0), (1, None, 2000, 1.5), (3, xml.gle(), 3000, 1.5)],
    ids=["biased without", "exact every step", "exact in blocks with a GLE"],
)
def test_equipartition_returns_with_the_test(start, block, bath, steps, expected):
    _, _, potential, _, acceptance, kinetic = oscillator(start, block, bath).steps(steps).table()
    assert potential.mean() / (KB * 300) == pytest.approx(expected, rel=0.13)
    assert kinetic.mean() / (KB * 300) == pytest.approx(1.5, rel=0.13)
    assert 0.4 < acceptance[-1] < 0.9 if block else acceptance[-1] == 1


@pytest.mark.slow
@pytest.mark.parametrize("block", [0, 2])
def test_the_volume_distribution_returns_with_the_test(start, block):
    """The model's springs are 2.5 % too long. P(V) ∝ V·exp(−(U + PV)/kT), by quadrature."""
    atom, springs = crystal(1), Springs(atoms=1)
    volumes = atom.get_volume() * np.linspace(0.6, 1.5, 500)
    cells = [atom.cell.array * (volume / atom.get_volume()) ** (1 / 3) for volume in volumes]
    enthalpies = [springs(cell, atom.positions)[0] for cell in cells] + GPA * volumes
    weights = volumes * np.exp(-enthalpies / (KB * 300))
    mean = np.average(volumes, weights=weights)
    spread = np.average((volumes - mean) ** 2, weights=weights) ** 0.5

    options = f"<virial>action</virial><metropolis>{block}</metropolis>"
    # A light piston would cross the whole well in a block, and stick where the model never goes.
    baths = xml.thermostat(tau=60) + xml.barostat(tau=1400, bath_tau=60)
    system = xml.system(
        xml.motion("npt", baths, options, timestep=20, extra=FREE), atom, pressure=1
    )
    text = xml.simulation(system, xml.potential(atoms=1), stride=2, attributes=RARELY_SAVED)
    run = start(text, timestep=20.0, atoms=1, length=1.025).steps(2400 if block else 600)
    volume = run.table()[3]
    if block:
        assert abs(volume.mean() - mean) < 0.25 * spread
        assert volume.std() == pytest.approx(spread, rel=0.15)
    else:
        assert volume.mean() - mean > 0.9 * spread


def test_a_rejection_restores_the_state_and_the_conserved_quantity(start):
    run = oscillator(start, 3, xml.thermostat(tau=1e18), model_tether=0.2)
    rejected = 0
    for _ in range(12):
        (q, p, _), accepted = run.state(), run.motion.record.accepted
        proposed = run.steps(2).system.properties["conserved"][0] / EV
        q1, p1, _ = run.steps(1).state()
        if run.motion.record.accepted == accepted:
            rejected += 1
            np.testing.assert_array_equal(q1, q)
            np.testing.assert_allclose(p1, -p, atol=1e-5)
            conserved = run.table()[1]
            assert conserved[-1] == pytest.approx(conserved[-2], abs=1e-8)
            assert 1e-4 < abs(proposed - conserved[-2]) < 10
    assert rejected >= 3
    assert run.table()[4][-1] == pytest.approx(1 - rejected / 12)


def test_an_exact_model_is_always_accepted_and_its_heat_is_booked(start):
    """The midpoint rule keeps an oscillator's energy."""
    run = oscillator(start, 4, model_tether=2.0).steps(80)
    _, conserved, potential, _, acceptance, _ = run.table()
    assert acceptance[-1] == 1
    assert np.ptp(conserved) < 1e-3 * np.ptp(potential)


def test_a_test_costs_one_call_of_the_potential(start):
    run = oscillator(start, 5, stride=1000).steps(100)
    assert run.motion.record.accepted < run.motion.record.tests == 20
    assert run.calls() == 21


def test_a_script_that_moves_the_atoms_abandons_the_block(start):
    run = oscillator(start, 4).steps(2)
    run.system.beads.q = np.array([[0.1, 0.2, 0.3]])
    np.testing.assert_array_equal(run.steps(1).motion.record.block_start.q, [0.1, 0.2, 0.3])
