"""Reading a folder of version 1, which held the results of its stages by name."""

import contextlib
import itertools
from pathlib import Path
from typing import Any

from ipi_symplectic.data.dataset import read_added
from ipi_symplectic.errors import ModelError
from ipi_symplectic.learning.material import surveyed
from ipi_symplectic.learning.planning import Plan
from ipi_symplectic.learning.state import Attempt, Round, State
from ipi_symplectic.models.storage import read_stored


def state_of_first_format(folder: Path, record: dict[str, Any]) -> State:
    """Return a state with its labels and its last attempt's models, and a new round to fit."""
    results = record["results"]
    state = State(results.get("kind", "implicit"))
    if "alloyed" not in results:
        return state
    found = (results["periods"], results["hot periods"], results["alloyed"])
    state.survey = surveyed(*found, timestep=record["request"]["timestep"])
    labels = [label for key, label in read_added(folder / "data") if not key.startswith("seed")]
    state.label_calls = sum(len(label.positions) for label in labels)
    again = sum(name.endswith("-begun") for name in results)
    for kind, prefix in (("explicit", "explicit-"), ("implicit", "")):
        attempt, begun = Attempt(kind, again=again), f"again{again}-" if again else ""
        with contextlib.suppress(ModelError):
            for number in itertools.count():
                name = f"models/{begun}{prefix}round{number}.safetensors"
                substeps = round(read_stored(folder / name).info.timestep / state.survey.small_step)
                attempt.rounds.append(Round(Plan(substeps), model=name))
        if attempt.rounds:
            attempt.starved_at = results.get(f"{begun}starved", 0.0)
            state.attempts = [attempt]
        if len(attempt.rounds) > 1:
            attempt.rounds.append(Round(attempt.rounds[-1].plan, afresh=True))
    return state
