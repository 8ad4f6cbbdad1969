"""The manual's tables of path integrals, made from the files in results/."""

import statistics

from markup import table
from measured import DRIFT, estimate, figures, parts, spread

#: For each material, a row's name and its label in the results.
_MEASURES = {
    "water": {
        "kinetic energy of H, meV": "kinetic energy of H (meV/atom)",
        "of O": "kinetic energy of O (meV/atom)",
        "first peak of g(OH)": "g(r) of H-O",
        "of g(HH)": "g(r) of H-H",
        "of g(OO)": "g(r) of O-O",
        "pressure, GPa": "pressure (GPa)",
        "diffusion of O, Å²/ps": "diffusion of O (Å²/ps)",
        "drift, meV/atom/ps": DRIFT,
    },
    "LiH": {
        "kinetic energy of H, meV": "kinetic energy of H (meV/atom)",
        "of Li": "kinetic energy of Li (meV/atom)",
        "drift, meV/atom/ps": DRIFT,
    },
}
#: In a run of fewer ps, the molecules have not left their cages.
_DIFFUSIVE = 10


def _cell(run: dict, label: str) -> str:
    is_brief = label.startswith("diffusion") and run["time analysed (ps)"] < _DIFFUSIVE
    return "too brief" if is_brief else estimate(run[label])


def path_integrals() -> str:
    """Long steps beside short ones, and what only the long ones could afford."""
    rows, runs = [], parts("path_integrals")
    for name, measures in _MEASURES.items():
        both = [runs[f"{name} {key}"] for key in ("learned", "short")]
        sizes = (f"{run['time analysed (ps)']:.2g} ps at {run['step (fs)']:g} fs" for run in both)
        rows.append([f"**{name}**", *sizes])
        rows += [[text, *(_cell(run, label) for run in both)] for text, label in measures.items()]
        if npt := runs.get(f"{name} npt"):
            rows.append(["density at 1 bar, g/cm³", _cell(npt, "density (g/cm³)"), "not run"])
    return table(["Measure", "Long steps", "Short steps"], rows)


def path_integral_speed() -> str:
    """That of water on one core."""
    found = figures("path_integrals", "speed on cpu")
    names = {
        "Speed through i-PI, over NEP89 at 0.5 fs": "over NEP89",
        "Time of a bead's step, over a classical one": "a bead over a classical step",
    }
    rows = [
        [name, spread({"value": statistics.median(x), "range": [min(x), max(x)]}, 3)]
        for name, x in ((name, found[key]) for name, key in names.items())
    ]
    return table(["Water with 32 beads, on one core", "Median (range)"], rows)


TABLES = {make.__name__: make for make in (path_integrals, path_integral_speed)}
