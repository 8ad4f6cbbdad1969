"""Check the bias that ``report`` estimates against biases that are known.

    python benchmarks/bias.py ipi       plants one under each thermostat and barostat of i-PI
    python benchmarks/bias.py lammps    the same in LAMMPS; needs the extra lammps
    python benchmarks/bias.py butane --model FILE      needs tblite

The model of butane must have seen only the trans conformer. Today's learn finds gauche by itself,
so make it with that of release 76e70c2, from ASE's trans-butane:

    i-pi-symplectic learn butane.extxyz --calculator 'tblite.ase:TBLite(verbosity=0)' \\
        --temperatures 250,350 --seed 1 -o trans-seed1.safetensors

The table also has an estimate for some runs that are given none by ``report``.
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "examples"))

import bias_butane
import bias_planted
from record import record

from ipi_symplectic.analysis.report import format_table

PLANTED = {"ipi": bias_planted.in_ipi, "lammps": bias_planted.in_lammps}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=[*PLANTED, "butane"])
    parser.add_argument("--dir", type=Path, default=Path("work/bias"), help="finished runs stay")
    parser.add_argument("--model", type=Path, help="of butane")
    parser.add_argument("--ps", type=float, default=1000.0, help="of butane's run")
    arguments = parser.parse_args()
    part, folder = arguments.part, arguments.dir / arguments.part
    if part in PLANTED:
        cases = PLANTED[part](folder)
    elif arguments.model is None:
        parser.error("butane needs a --model")
    else:
        cases = bias_butane.gauche(folder, arguments.model, arguments.ps)
        part = f"butane, {arguments.model.stem}"
    measures = dict.fromkeys(measure for rows in cases.values() for measure in rows)
    print(format_table({m: {case: cases[case].get(m) for case in cases} for m in measures}))
    record("bias", part, cases)
