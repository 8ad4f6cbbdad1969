"""Learn the paper's six materials from one potential, and judge each model in a larger cell.

    python examples/materials.py --calculator nep:nep89.txt

docs/potentials.rst says where to get NEP89. Each material is learned on its small cell, given only
the temperatures. Then about 500 atoms run at 300 K through i-PI, with that model and with small
Verlet steps; an implicit model's direct model also runs alone.
The alloy gets a new arrangement of its elements, and its model is extended to a surface.
Quartz and CsPbBr3 are added to show materials that the defaults were not tuned on.
"""

import argparse
import collections
import functools

import numpy as np
from materials_cells import materials
from materials_figure import draw
from materials_runs import Comparison
from record import record
from study import (
    DRIFT,
    ERROR,
    EVALUATIONS,
    FAILURES,
    FALLBACKS,
    POTENTIAL,
    POTENTIAL_BIAS,
    Learned,
    difference,
    in_parallel,
    learn,
    long_study_options,
    print_recorded,
)

from ipi_symplectic import RunError, Summary, fastest_period, load_calculator

NAME = "materials"
#: Speeds are set against Verlet with this many steps in the fastest period, as ``learn``'s are.
VERLET_STEPS_PER_PERIOD = 12


def model_of(name: str, arguments: argparse.Namespace) -> Learned:
    """Learn a material, and first the one that it extends."""
    material = materials()[name]
    more = ["--from", model_of(material.extends, arguments).path] if material.extends else []
    path = arguments.dir / name / "model.safetensors"
    return learn(path, [material.small], arguments.calculator, material.temperatures, *more)


def comparison_of(name: str, arguments: argparse.Namespace) -> Comparison:
    """Return the runs of a material, and learn it if need be."""
    model = model_of(name, arguments)
    return Comparison(arguments.dir / name, materials()[name], model, arguments.calculator)


def work_on(names: list[str], arguments: argparse.Namespace) -> dict[str, list[str]]:
    """Learn and run some materials in turn, and return the runs of each that ended."""
    ended = {}
    for name in names:
        comparison = comparison_of(name, arguments)
        lengths = {"Verlet": arguments.reference_ps or comparison.material.reference}
        lengths["symplectic"] = arguments.ps * comparison.material.longer
        lengths |= {} if comparison.model.explicit else {"direct": arguments.direct_ps}
        try:
            comparison.warm_up()
        except RunError as error:
            print(f"The warm-up of {name} stopped early: {error}")
            ended[name] = []
        else:
            ended[name] = comparison.run_all(lengths)
    return ended


def accuracy(runs: dict[str, Summary]) -> dict[str, object]:
    """Return how the symplectic run differs from Verlet's, and the bias that each estimates."""
    own, verlet = runs["symplectic"].rows, runs["Verlet"].rows
    rows = {label: own.get(label) for label in (DRIFT, ERROR, FAILURES, FALLBACKS)}
    rows["Verlet: time analysed (ps)"] = verlet["time analysed (ps)"]
    excess = difference(own[POTENTIAL], verlet[POTENTIAL])
    rows["potential less Verlet's (meV/atom)"] = excess.scaled(1000)
    for label, each in (("estimated bias", own), ("Verlet's own estimated bias", verlet)):
        bias = each.get(POTENTIAL_BIAS)
        rows[f"{label} (meV/atom)"] = bias and bias.scaled(1000)
    means = [label for label in own if label.startswith("temperature") and label.endswith("(K)")]
    gaps = [difference(own[label], verlet[label]) for label in means]
    rows["largest gap in a temperature (K)"] = max(gaps, key=lambda gap: abs(gap.value))
    for label in own.keys() & verlet.keys() & {"diffusion of O (Å²/ps)"}:
        rows |= {label: own[label], f"Verlet: {label}": verlet[label]}
    if "direct" in runs:
        rows[f"direct: {DRIFT}"] = runs["direct"].rows[DRIFT]
    return rows


def speed(comparison: Comparison) -> dict[str, object]:
    """Return the median and the range of the turns. A Verlet step costs the same at any length."""
    material, turns = comparison.material, np.array(comparison.speeds())
    longest = fastest_period(material.small, load_calculator(comparison.calculator))
    longest /= VERLET_STEPS_PER_PERIOD
    speeds = turns * material.verlet / longest
    return {
        "longest Verlet step (fs)": longest,
        "speed over Verlet": float(np.median(speeds)),
        "speed over Verlet: lowest": float(speeds.min()),
        "speed over Verlet: highest": float(speeds.max()),
    }


def study(arguments: argparse.Namespace) -> None:
    """Learn, run, judge, record and draw the materials that are asked for."""
    known, families = materials(), {}
    for name in arguments.systems:
        families.setdefault(known[name].extends or name, []).append(name)
    # The alloy and its surface must go in turn, and take longest, so they start first.
    groups = sorted(families.values(), key=len, reverse=True)
    tasks = [functools.partial(work_on, names, arguments) for names in groups]
    ended, results = collections.ChainMap(*in_parallel(tasks, arguments.jobs)), {}
    for name in arguments.systems:
        comparison = comparison_of(name, arguments)
        rows = {"atoms": len(known[name].large), **comparison.model.account()}
        if "symplectic" in ended[name]:
            results[name] = comparison.judge(ended[name])
            evaluations = results[name]["symplectic"].rows[EVALUATIONS] / comparison.model.repeat
            rows["evaluations per step"] = evaluations
            rows |= accuracy(results[name]) | speed(comparison)
            for note in results[name]["symplectic"].notes:
                print(f"note on {name}: {note}")
        rows["runs: minutes"] = comparison.minutes()
        record(NAME, name, rows | {"run": "ended" if name in results else "stopped early"})
    if results:
        draw(results, arguments.dir / "materials.png")
        print(f"Drew {arguments.dir / 'materials.png'}")


def main() -> None:
    """Run the study, and print what it has recorded."""
    parser = long_study_options(__doc__, NAME, 100.0)
    parser.add_argument("--systems", nargs="+", choices=materials(), default=list(materials()))
    parser.add_argument("--reference-ps", type=float, help="of the Verlet runs; else 12 to 32")
    parser.add_argument("--direct-ps", type=float, default=10.0, help="of the direct model's runs")
    arguments = parser.parse_args()
    if not arguments.table:
        study(arguments)
    print_recorded(NAME)


if __name__ == "__main__":
    main()
