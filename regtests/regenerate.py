"""Write the reference files again: ``python regtests/regenerate.py [CASE ...]``."""

import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from ase import units

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import cases  # noqa: E402


def write_closed_form(case):
    """Atoms released from rest on tethers of 5 eV/Å²: q = q₀ cos ωt. Nothing is run."""
    start = cases.read_numbers(case / "init.xyz", "xyz")
    stiffness, masses = 5.0, np.array([1.00794, 26.9815386])  # i-PI's, for H and Al
    steps = np.arange(41)
    phases = np.outer(10 * units.fs * steps, np.sqrt(stiffness / masses))
    positions = (np.cos(phases)[:, :, None] * start).reshape(len(steps), -1)
    potential = 0.5 * stiffness * np.square(positions).sum(axis=1)
    conserved = np.full(len(steps), potential[0])
    np.savetxt(
        case / "ref_simulation.out",
        np.column_stack([steps, 10 * steps, conserved, potential, positions]),
        fmt="%16.8e",
        header="From the closed form: step, time, conserved, potential, atom_x(0), atom_x(1)",
    )


def main(names):
    os.environ["OMP_NUM_THREADS"] = "1"
    known = {case.name: case for case in cases.CASES}
    if unknown := set(names) - set(known):
        sys.exit(f"there is no case {', '.join(unknown)}; the cases are {', '.join(known)}")
    for case in [known[name] for name in names or known]:
        print(case.name, flush=True)
        if case.name == "nve_closed_form":
            write_closed_form(case)
            continue
        with tempfile.TemporaryDirectory() as folder:
            cases.run(case, folder)
            for name in cases.read_checks(case):
                shutil.copy(Path(folder, name.removeprefix("ref_")), case / name)


if __name__ == "__main__":
    main(sys.argv[1:])
