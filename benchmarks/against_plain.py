"""Both kinds of step beside the hard baseline, on aluminium with EMT at 300 K."""

import itertools
from pathlib import Path

import numpy as np
import plain_potential as plain
from ase import Atoms
from ase.calculators.emt import EMT
from systems import ALUMINIUM, EXPLICIT, advance, crystal, request, thermalised, verlet_step
from timing import row, seconds

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.models.storage import read_stored

#: The baseline is fitted to the forces of this many states from 300 to 700 K.
_FRAMES = 300
#: It gets this many seconds, which is as long as either model's fit takes.
_SECONDS = 120
#: The numbers of Verlet steps in 30 fs that are tried.
_COUNTS = (2, 3, 4, 5, 6, 8, 12)


def _change(atoms: Atoms, forces: plain.Forces, count: int) -> np.ndarray:
    """Return Δp over 30 fs in this many Verlet steps."""
    *_, (_, momenta) = itertools.islice(plain.verlet(atoms, forces, 30 / count), count)
    return momenta - atoms.get_momenta()


def measure(folder: Path) -> list[dict]:
    """Find the Verlet step whose error over 30 fs equals ours, and time both for 864 atoms."""
    models = {name: load_model(name, device="cpu") for name in (EXPLICIT, ALUMINIUM)}
    heater, true = models[EXPLICIT], EMT().get_forces
    temperatures = enumerate(np.linspace(300, 700, _FRAMES), start=100)
    frames = [thermalised(crystal(), heater, kelvin, seed) for seed, kelvin in temperatures]
    shape = read_stored(shipped_models()[ALUMINIUM]).architecture
    network = plain.fitted(shape, [(a, true(a)) for a in frames], _SECONDS, folder / "plain.pt")
    forces = plain.in_the_kernel(network, folder / "plain.so", frames[0])
    states = [thermalised(crystal(), heater, seed=seed) for seed in range(4)]
    exact = np.array([_change(atoms, true, 60) for atoms in states])

    def error(changes: list[np.ndarray]) -> float:
        return float(np.linalg.norm(changes - exact) / np.linalg.norm(exact))

    curves = {
        name: [error([_change(atoms, own, count) for atoms in states]) for count in _COUNTS]
        for name, own in (("plain", forces), ("exact", true))
    } | {"steps": [30 / count for count in _COUNTS]}
    atoms, rows = thermalised(crystal(6), heater), []
    for name, model in models.items():
        stepper, run = Stepper(model), [request(atoms, model)]
        ours = error([stepper.step(request(state, model)).dp for state in states])
        step = plain.step_of_error(curves["steps"], curves["plain"], ours)
        verlet = plain.verlet(atoms, forces, step)
        tasks = (
            lambda stepper=stepper, run=run: advance(stepper, run, 20),
            lambda verlet=verlet: list(itertools.islice(verlet, 20)),
        )
        cost, call = seconds(*tasks, turns=3) * 1e6 / len(atoms) / 20
        detail = (
            f"both have a Δp error of {ours:.1%}: ours takes {np.median(cost):.1f} µs per atom for "
            f"30 fs, and Verlet {np.median(call):.1f} µs for {step:.1f} fs"
        )
        more = {"model": name, "error": ours, "cost": np.median(cost), "call": np.median(call)}
        more["verlet"] = step
        measure = f"{name} over its kernel as a plain potential, at equal accuracy"
        rows.append(row(measure, (call / step) / (cost / 30), detail, curves=curves, **more))
    step, (lengths, errors) = verlet_step(), np.log([curves["steps"], curves["exact"]])[:, ::-1]
    own = 100 * np.exp(np.interp(np.log(step), lengths, errors))
    return [*rows, row("Δp error of Verlet on EMT itself, %", [own], f"at {step:.3g} fs")]
