"""Whether an explicit model names one strange atom among a million, and no ordinary one.

python benchmarks/strangeness.py [--model MODEL]

It takes two minutes and 5 GB, and fails if the wrong atom is named.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
from record import record
from systems import EXPLICIT, crystal, request

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.analysis.rollout import SETTLING_STEPS, Rollout

#: The highest temperature in K that the model was learned for.
_HOTTEST = 700.0
_STEPS = 2500


def false_alarms(stepper: Stepper) -> Rollout:
    """Print how the largest strangeness of a hot crystal grows with the atoms times the steps."""
    atoms, rng = crystal(10, lattice=4.07), np.random.default_rng(0)
    run = Rollout.thermal(stepper, atoms, _HOTTEST, rng)
    list(run.steps(SETTLING_STEPS, rng))
    found = np.array([result.strangeness for _, result in run.steps(_STEPS, rng)])
    if run.failure:
        sys.exit(f"a false alarm: {run.failure}")
    sizes = (5, 25, 125, 625)
    largest = [np.median(found.reshape(-1, size).max(axis=1)) for size in sizes]
    for size, value in zip((*sizes, _STEPS), (*largest, found.max()), strict=True):
        print(f"largest strangeness in {size * len(atoms):.0e} atom-steps: {value:.2f}")
    slope, start = np.polyfit(np.log10(len(atoms) * np.array(sizes)), largest, 1)
    print(f"It grows by {slope:.3f} a decade, and would reach 1 at 1e{(1 - start) / slope:.0f}.")
    figures = {"atom steps": _STEPS * len(atoms), "largest": found.max(), "per decade": slope}
    record("strangeness", "false alarms", figures)
    return run


def named_atom(stepper: Stepper, hot: Rollout) -> bool:
    """Push one atom of 1,008,000 half way to a neighbour, and say whether the step names it."""
    atoms = crystal(10, lattice=4.07)
    atoms.positions = hot.state.positions
    atoms.set_momenta(hot.state.momenta)
    state, culprit = request(atoms.repeat((7, 6, 6)), stepper.model), 654_321
    sound = stepper.step(state)
    positions = state.positions.copy()
    positions[culprit] += np.array([4.07, 4.07, 0]) / 4
    (result,) = stepper.step_batch([replace(state, positions=positions)])
    distance = np.linalg.norm(positions[result.atom] - positions[culprit])
    print(
        f"{len(positions)} atoms: strangeness {sound.strangeness:.2f}. With atom {culprit} pushed: "
        f"{result.strangeness:.2f} for atom {result.atom}, which is {distance:.1f} Å from it."
    )
    record("strangeness", "pushed", {"atoms": len(positions), "strangeness": result.strangeness})
    return result.failure is not None and distance < 2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=EXPLICIT, help="an explicit model of aluminium")
    explicit = Stepper(load_model(parser.parse_args().model))
    sys.exit(0 if named_atom(explicit, false_alarms(explicit)) else "the wrong atom was named")
