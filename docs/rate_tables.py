"""The manual's tables of rates and transitions, made from the files in results/."""

import math
from dataclasses import asdict

from markup import table
from measured import estimate, figures, parts

from ipi_symplectic import Estimate
from ipi_symplectic.learning.flaws import factor


def _ratio(own: dict, true: dict) -> dict:
    value = own["value"] / true["value"]
    shares = (each["error"] / each["value"] for each in (own, true))
    return {"value": value, "error": value * math.hypot(*shares)}


def _foretold(system: str, run: dict) -> str:
    """Return the verdict's factor: on butane's populations, and on the others' rates."""
    if not run["barriers"]:
        return "none"
    logarithm = run["barriers"][0]["population" if system == "butane" else "rate"]
    return estimate(asdict(factor(Estimate(**logarithm))))


def slow_events() -> str:
    """Each model's figure, beside the potential's and beside what its verdict said."""
    rows, runs = [], parts("slow_events")
    for name, run in sorted(runs.items()):
        system, _, model = name.partition(" ")
        made, factors = "the potential", ["none", "none"]
        if "kind" in run:
            unfit = ", not fit" if run["objections"] else ""
            made = f"seed {model.rpartition('seed')[2]}: {run['kind']}, {run['step']:g} fs{unfit}"
            factors[1] = _foretold(system, run)
            if true := runs.get(f"{system} potential"):
                factors[0] = estimate(_ratio(run["measured"], true["measured"]))
        rows.append([system, made, f"{run['ps']:,.0f}", estimate(run["measured"], 2), *factors])
    return table(["System", "Steps by", "ps", "Measured", "Factor", "The verdict's"], rows)


def melting_point() -> str:
    """Aluminium's, by Verlet and by the model."""
    found = figures("melting_point", "explicit")
    names = {"Verlet, 3 fs": "Verlet (K)", f"explicit, {found['step (fs)']:g} fs": "learned (K)"}
    rows = [[name, estimate(found[key], 2)] for name, key in names.items()]
    return table(["Steps by", "Melting point (K)"], rows)


TABLES = {make.__name__: make for make in (slow_events, melting_point)}
