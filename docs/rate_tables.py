"""The manual's tables of rates and transitions, made from the files in results/."""

import math
from dataclasses import asdict

from markup import table
from measured import estimate, parts

from ipi_symplectic import Estimate
from ipi_symplectic.learning.flaws import factor

#: As ``examples/slow_events.py butane`` prints it.
_TRUE_GAUCHE = {"value": 0.444, "error": 0.009}


def _ratio(own: dict, true: dict) -> dict:
    value = own["value"] / true["value"]
    shares = (each["error"] / each["value"] for each in (own, true))
    return {"value": value, "error": value * math.hypot(*shares)}


def _odds_against(share: dict) -> dict:
    value = 1 / share["value"] - 1
    return {"value": value, "error": share["error"] / share["value"] ** 2}


def _steps_by(name: str, run: dict) -> str:
    if "kind" not in run:
        return "the potential"
    unfit = ", not fit" if run["objections"] else ""
    return f"seed {name.rpartition('seed')[2]}: {run['kind']}, {run['step']:g} fs{unfit}"


def _factors(system: str, run: dict, true: dict) -> list[str]:
    """Return the measured factor and the verdict's: on butane's populations, and else on rates."""
    measured, key = (run["measured"], true), "rate"
    if system == "butane":
        measured, key = map(_odds_against, measured), "population"
    foretold = [asdict(factor(Estimate(**each[key]))) for each in run["barriers"]]
    return [estimate(_ratio(*measured)), estimate(foretold[0]) if foretold else "none"]


def slow_events() -> str:
    """Each model's figure, beside the potential's and beside what its verdict said."""
    rows, runs = [], parts("slow_events")
    for name, run in sorted(runs.items()):
        system = name.split()[0]
        true = _TRUE_GAUCHE if system == "butane" else runs[f"{system} potential"]["measured"]
        factors = _factors(system, run, true) if "kind" in run else ["none", "none"]
        found = f"{run['ps']:,.0f}", estimate(run["measured"], 2)
        rows.append([system, _steps_by(name, run), *found, *factors])
    return table(["System", "Steps by", "ps", "Measured", "Factor", "The verdict's"], rows)


def melting_point() -> str:
    """Aluminium's, by Verlet and by each model, with the verdict's error between the phases."""
    rows, runs = [], parts("melting_point")
    for name, run in sorted(runs.items()):
        found = ["none", "none"]
        if "kind" in run:
            ratio = _ratio(run["measured"], runs["potential"]["measured"])
            found = [estimate(ratio), estimate(run["phases"][0]["error"])]
        rows.append([_steps_by(name, run), estimate(run["measured"], 2), *found])
    return table(["Steps by", "Melting point (K)", "Factor", "The verdict's (kT)"], rows)


TABLES = {make.__name__: make for make in (slow_events, melting_point)}
