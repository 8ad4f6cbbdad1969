"""i-PI, ASE and LAMMPS warn of the same things in the same steps, and stop in the same step."""

import re
import sys

import pytest
from support import ipi_inputs
from support.lammps_runs import EXPLICIT, IMPLICIT, MARKS, TWO_LAYERS, crystal, strained, with_range

pytestmark = MARKS
IN_ASE = """
import sys
import ase.io, ase.units
from ipi_symplectic import SymplecticError
from ipi_symplectic.ase import SymplecticNVE

model, steps = sys.argv[1], int(sys.argv[2])
options = {"on_failure": sys.argv[3], "allow_unfit": True}
dynamics = SymplecticNVE(ase.io.read("start.traj"), 30 * ase.units.fs, model, **options)
try:
    dynamics.run(steps)
except SymplecticError as error:
    sys.exit(f"step {dynamics.nsteps + 1} failed: {error}")
"""
#: How each finding begins, and the figure in it.
FINDING = (
    r"(the temperature is|the volume is|one \S+ pair is|the novelty has stayed high: it is"
    r"|a few atoms has stayed high: it is above 2 for|the temperature has run away to) ([\d.]+)"
)


def scaled(factor, temperature=300):
    atoms = crystal(temperature=temperature)
    atoms.set_cell(factor * atoms.cell, scale_atoms=True)
    return atoms


def slab():
    atoms = crystal(temperature=300)
    atoms.cell[2, 2] += 6
    return atoms


#: The cases whose model records another range than it does as shipped.
RANGES = {
    "close pair": (IMPLICIT, {"closest": {"Al-Al": 3.0}}),
    "unmet pair": (TWO_LAYERS, {"closest": {"Ge-Te": 2.0, "Te-Te": 2.0}}),
    "vacancy": (EXPLICIT, {}),
    "overlap": (IMPLICIT, {"closest": {"Al-Al": 4.0}}),
    "runaway": (IMPLICIT, {"temperature": (50.0, 250.0)}),
}
#: The atoms, the steps, the words that must be said, and those that must not.
CASES = {
    "sound": (crystal, 23, [], ["but the model", "novelty has", "run away"]),
    "cold": (lambda: crystal(temperature=10), 1, ["the temperature is"], []),
    "hot": (lambda: crystal(temperature=2500), 12, ["the temperature is"], ["run away"]),
    "dense": (lambda: scaled(0.9), 62, ["the volume is", "novelty has", "first seen"], []),
    "stretched": (lambda: scaled(1.04), 1, ["the volume is"], []),
    "slab": (slab, 12, ["novelty has"], ["the volume is"]),
    "close pair": (crystal, 1, ["one Al-Al pair", "saw none closer than 3.00"], []),
    "unmet pair": (lambda: crystal(TWO_LAYERS), 1, ["one Ge-Ge pair", "never met"], ["Te pair"]),
    "vacancy": (
        lambda: crystal(cells=4, temperature=400)[1:],
        250,
        ["a few atoms"],
        ["novelty has"],
    ),
    "overlap": (crystal, 1, ["come too close"], []),
    "lasting": (lambda: scaled(0.9), 250, ["no potential checks"], []),
    "runaway": (lambda: strained(0.25), 60, ["the temperature has run away"], []),
}


def findings(output):
    """Return the figure of each finding, by its first words and its step."""
    return {
        (found[1], int(re.search(r"step (\d+)", line)[1])): float(found[2])
        for line in output.splitlines()
        if (found := re.search(FINDING, line))
    }


@pytest.mark.parametrize("case", CASES)
def test_the_three_judge_a_run_alike(lammps, processes, case):
    make, steps, said, unsaid = CASES[case]
    atoms, stops = make(), case in ("runaway", "vacancy", "overlap", "lasting")
    on_failure = "stop" if stops and case != "runaway" else "warn"
    shipped, states = RANGES.get(case, (IMPLICIT, {}))
    model = with_range(processes.folder, shipped, **states)

    motion = ipi_inputs.motion(
        options=f"<on_failure>{on_failure}</on_failure>{ipi_inputs.UNAUDITED}",
        source=f"model='{model}' device='cpu' allow_unfit='true'",
        timestep=30,
        extra="<fixcom>False</fixcom>",
    )
    system = ipi_inputs.system(motion, atoms)
    ipi = processes.ipi(ipi_inputs.simulation(system, steps=steps, properties=["step"]))
    assert ipi.wait() == stops, ipi.output
    atoms.write(processes.folder / "start.traj")
    ase = processes.start(sys.executable, "-c", IN_ASE, model, steps, on_failure)
    assert ase.wait() == stops, ase.output
    text = lammps.system(atoms, model, options=f"on_failure {on_failure}")
    outputs = [ipi.output, ase.output, lammps.run(text, steps, ranks=2, fails=stops).output]

    for output in outputs:
        assert all(words in output for words in said), output
        assert not any(words in output for words in unsaid), output
        assert findings(output) == pytest.approx(findings(ipi.output), rel=0.01), output
