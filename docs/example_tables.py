"""The manual's tables of the examples, made from the files in results/."""

from collections.abc import Iterable

from markup import table
from measured import AUDITED, DRIFT, MATERIALS, estimate, figures, parts, rounded, spread

_ORDER = ("Al", "water", "GaAs", "BaTiO3", "Li3PS4", "HEA", "HEA-surface", "SiO2", "CsPbBr3")


def orbits() -> str:
    """The largest relative error of the energy, by each method."""
    methods = ("symplectic", "direct", "long-step Verlet", "small-step Verlet")
    rows = [
        [name, *(rounded(figures("orbits", f"{name}, {method}")) for method in methods)]
        for name in ("three-body", "one-body")
    ]
    return table(["Problem", *(method[0].upper() + method[1:] for method in methods)], rows)


def _short(value: float) -> str:
    return rounded(value, 3) if value > 0.01 else f"{value:.2e}"


def long_range() -> str:
    """Long waves beside the potential's."""
    found = {
        f"CaF₂ at 600 K: {name}": row for name, row in figures("long_range", "fluorite").items()
    }
    found["512 waters: 1 − 1/ε at 0.25/Å"] = figures("long_range", "water")
    rows = [
        [
            name,
            *(_short(row[by]["value"]) for by in ("model", "potential")),
            estimate(row["percent"]),
        ]
        for name, row in found.items()
    ]
    return table(["Measure (modes in THz)", "Model", "Potential", "Difference (%)"], rows)


def long_range_cost() -> str:
    """The time of a step with charges."""
    rows = [[row["measure"], spread(row, 3)] for row in figures("long_range", "cost")]
    return table(["CaF₂", "Time over a step without charges"], rows)


def _estimates(run: dict, labels: Iterable[str]) -> list[str]:
    """Return some figures of a run, each with its error."""
    return [estimate(run[label]) if run.get(label) else "none" for label in labels]


def argon() -> str:
    """The liquid at constant energy, by each method that held."""
    columns = {
        "Drift (meV/atom/ps)": DRIFT,
        "First peak of g(r)": "g(r) of Ar-Ar: highest peak",
        "Diffusion (Å²/ps)": "diffusion of Ar (Å²/ps)",
    }
    runs = sorted(parts("argon").items(), key=lambda item: int(item[0].split()[1]))
    rows = [[name, *_estimates(run, columns.values())] for name, run in runs]
    return table(["Method", *columns], rows)


def water() -> str:
    """The liquid with more and more corrections."""
    columns = {
        "Drift (meV/atom/ps)": DRIFT,
        "O (K)": "temperature of O (K)",
        "H (K)": "temperature of H (K)",
        "g(OO) peak": "g(r) of O-O: highest peak",
        "D of O (Å²/ps)": "diffusion of O (Å²/ps)",
    }
    rows = []
    for name, run in parts("water").items():
        method, length = name.replace("1 corrections", "1 correction"), run["time analysed (ps)"]
        rows.append([method, f"{length:.0f}", *_estimates(run, columns.values())])
    return table(["Method", "ps", *columns], rows)


def _materials() -> dict[str, dict]:
    """Return each material's figures by its name in the manual, with the paper's first."""
    found = parts("materials")
    return {MATERIALS.get(name, name): found[name] for name in sorted(found, key=_ORDER.index)}


def _model(run: dict) -> str:
    """Return a run's kind of step and its length."""
    unfit = ", not fit" if run.get("learn: verdict") == "unfit" else ""
    return f"{run.get('kind', 'Verlet')}, {run['step (fs)']:g} fs{unfit}"


def materials() -> str:
    """What each material's model cost, and how fast it runs."""
    rows = []
    for name, run in _materials().items():
        ends = [run[f"speed over Verlet: {end}"] for end in ("lowest", "highest")]
        speed = spread({"value": run["speed over Verlet"], "range": ends})
        cost = f"{run['learn: calls']:,}", f"{run['learn: minutes']:.1f}"
        made = _model(run).removesuffix(" fs"), *cost, f"{run[AUDITED]:.1f}"
        rows.append([name, *made, rounded(run["longest Verlet step (fs)"]), speed])
    header = ["Model (fs)", "Calls", "Minutes", "Δp error (%)", "Verlet (fs)", "Speed"]
    return table(["Material", *header], rows)


def materials_bias() -> str:
    """How far each material's run lies from Verlet's, and how far each says that it does."""
    columns = {
        "Drift": DRIFT,
        "ΔU, measured": "potential less Verlet's (meV/atom)",
        "Our bias": "estimated bias (meV/atom)",
    }
    rows = [[name, *_estimates(run, columns.values())] for name, run in _materials().items()]
    return table(["Material", *columns], rows)


def gete() -> str:
    """The glass by each method: its cost, its drift, and its energy and order after 80 ps."""
    columns = {
        "Drift (meV/atom/ps)": DRIFT,
        "U (meV/atom)": "potential, 80 to 160 ps (meV/atom)",
        "Order": "order, 80 to 160 ps",
    }
    rows = []
    for name, run in sorted(parts("gete-relaxation").items()):
        model = f"{name}: {_model(run)}" if "kind" in run else _model(run)
        minutes = rounded(run["wall time of the runs (minutes)"])
        rows.append([model, minutes, *_estimates(run, columns.values())])
    return table(["Steps by", "Minutes", *columns], rows)


def lithium() -> str:
    """The diffusion of lithium, by Verlet and by the model."""
    rows = []
    for run in (figures("lithium", part) for part in ("Verlet", "model")):
        rows.append([_model(run), str(run["runs"]), estimate(run["diffusion of Li (Å²/ps)"], 2)])
    return table(["Method", "Runs", "Diffusion of Li (Å²/ps)"], rows)


def mending() -> str:
    """What each case cost, and how good its model then was."""
    rows, every = [], parts("mending")
    for name, case in every.items():
        if "later errors" not in case:
            continue
        first = every[f"{name.split()[0]} learn"]["seconds"]
        costs = zip(case["calls"], case["seconds"], case["old errors"], strict=True)
        mends = [(f"{n:,}", f"{s / first:.2f}", f"{new / old:.2f}") for n, s, (new, old) in costs]
        cells = [", ".join(column) for column in zip(*mends, strict=True)] or 3 * ["no mend"]
        rows.append([name, f"{case['atoms']:,}", *cells, rounded(100 * max(case["later errors"]))])
    return table(["Case", "Atoms", "Calls", "Time", "Old error", "Worst later audit (%)"], rows)


def hops() -> str:
    """The rate of copper's vacancy."""
    names = {"Verlet": "Verlet", "before": "the crystal's model", "after": "the mended model"}
    runs = {label: figures("mending", f"hops {name}") for name, label in names.items()}
    rows = [
        [label, f"{run['ps'] / 1000:.0f}", estimate(run["rate"])] for label, run in runs.items()
    ]
    return table(["Vacancy in copper at 1000 K, a = 3.68 Å", "ns", "Hops per ns"], rows)


TABLES = {
    make.__name__: make
    for make in (
        *(orbits, argon, water, materials, materials_bias),
        *(gete, lithium, mending, hops, long_range, long_range_cost),
    )
}
