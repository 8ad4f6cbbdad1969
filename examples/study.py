"""What the examples share: learning a model, and several runs side by side in a table."""

import argparse
import json
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ase.io
from ase import Atoms
from record import RESULTS
from safetensors import safe_open

from ipi_symplectic import (
    Drivers,
    Dynamics,
    Estimate,
    RunError,
    block_average,
    draw,
    format_table,
    load_model,
    read_run,
    simulate,
    summarise,
)

#: The steps of an explicit model in one of i-PI's, as ``learn`` advises for a few hundred atoms.
REPEAT = 10
#: The steps of a model between two lines of properties.
LINE_STEPS = 10
#: The labels of some rows of a ``Summary``, as ``report`` prints them.
DRIFT, POTENTIAL = "drift (meV/atom/ps)", "potential (eV/atom)"
POTENTIAL_BIAS = f"{POTENTIAL}: bias"
EVALUATIONS, FAILURES = "S³ evaluations per step", "failed solves"
ERROR, FALLBACKS = "audited error in Δp: mean (%)", "steps taken by the potential"


def unsolved(iterations: int) -> dict[str, object]:
    """Return the options of a run with this many corrections, which its checks must not stop."""
    return {"iterations": iterations, "audit": 0, "on_failure": "warn"}


def options(
    description: str | None, name: str, picoseconds: float, only: bool = True
) -> argparse.ArgumentParser:
    """Return a parser with the folder and the length of the runs."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dir", type=Path, default=Path("work") / name, help="runs resume here")
    parser.add_argument("--ps", type=float, default=picoseconds, help="the length of a run")
    if only:
        parser.add_argument(
            "--only", nargs="+", metavar="RUN", help="by the names of their folders"
        )
    return parser


def long_study_options(description: str | None, name: str, ps: float) -> argparse.ArgumentParser:
    """Return a parser for a study that learns its models, and records its figures."""
    parser = options(description, name, ps, only=False)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("--calculator", help="the potential")
    choice.add_argument("--table", action="store_true", help="only print the recorded figures")
    parser.add_argument("--jobs", type=int, default=2, help="the cores, each with a run of its own")
    return parser


def in_parallel(tasks: Sequence[Callable[[], Any]], jobs: int) -> list[Any]:
    """Return the result of each task. A task gets one core."""
    os.environ["OMP_NUM_THREADS"] = "1"
    if jobs == 1:
        return [task() for task in tasks]
    with ProcessPoolExecutor(jobs) as pool:
        futures = [pool.submit(task) for task in tasks]
        try:
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


def command(*words: str | Path) -> int:
    """Run ``i-pi-symplectic``, and return its exit status."""
    return subprocess.run([sys.executable, "-m", "ipi_symplectic", *words]).returncode


def liquid(name: str) -> Atoms:
    """Return the state of ``argon`` or ``water`` from which ``demo`` starts."""
    return ase.io.read(Path(__file__).parents[1] / "ipi_symplectic" / "demo" / f"{name}.extxyz")


def model_record(path: Path) -> dict[str, Any]:
    """Return what a model's file says of it, as ``docs/stored-formats.rst`` describes."""
    with safe_open(path, "numpy") as file:
        return json.loads(file.metadata()["ipi-symplectic-model"])


def model_figures(path: Path, finding: str) -> dict[str, Any]:
    """Return a model's kind, step, cost and objections, and one finding of its proof."""
    info, training = load_model(path).info, model_record(path)["training"]
    figures = {"kind": "explicit" if info.explicit else "implicit", "step": info.timestep}
    return figures | {key: training[key] for key in ("calls", "objections", finding)}


def over_runs(values: Sequence[float]) -> Estimate:
    """Return the mean of one value from each of some independent runs."""
    return block_average(values, blocks=len(values))


def steps_in(time: float, step: float) -> int:
    """Return how many steps come nearest to a time, but at least one."""
    return max(1, round(time / step))


@dataclass(frozen=True)
class Learned:
    """A model, and the way in which the studies run it.

    :param timestep: the model's, in fs.
    """

    path: Path
    timestep: float
    explicit: bool

    @classmethod
    def read(cls, path: Path) -> "Learned":
        """Describe a model's file."""
        info = load_model(path).info
        return cls(path, info.timestep, info.explicit)

    @property
    def repeat(self) -> int:
        """The model's steps in one of i-PI's."""
        return REPEAT if self.explicit else 1

    def stride(self, time: float) -> int:
        """Return about this many fs in steps of i-PI, such that they fall on a line of output."""
        return LINE_STEPS // self.repeat * steps_in(time, LINE_STEPS * self.timestep)

    def dynamics(self, time: float, audit_time: float = 0.0, **settings: Any) -> Dynamics:
        """Return a thermostatted run, in which the potential takes any step that the model cannot.

        :param time: in fs.
        :param audit_time: in fs for each audited step. One audit takes all the repeated steps.
        """
        block: dict[str, object] = {"on_failure": "verlet", "repeat": self.repeat}
        block |= {"audit": self.repeat * self.stride(audit_time)} if audit_time else {}
        step, stride = self.repeat * self.timestep, LINE_STEPS // self.repeat
        return Dynamics(step, math.ceil(time / step), "nvt", block, stride=stride, **settings)

    def account(self) -> dict[str, object]:
        """Return what ``learn`` made, and what that cost."""
        training = model_record(self.path)["training"]
        journal = self.path.with_suffix(".learn") / "learn.json"
        return {
            "kind": "explicit" if self.explicit else "implicit",
            "step (fs)": self.timestep,
            "learn: minutes": json.loads(journal.read_text())["seconds"] / 60,
            "learn: calls": training["calls"],
            "learn: verdict": "unfit" if training["objections"] else "fit",
        }


def learn(
    model: Path, structures: Sequence[Atoms], calculator: str, kelvins: str, *more: str | Path
) -> Learned:
    """Run ``learn`` to its end on one core, unless the model is there.

    :param more: further words of the command.
    """
    if not model.exists():
        model.parent.mkdir(parents=True, exist_ok=True)
        given = model.with_suffix(".extxyz")
        ase.io.write(given, structures, columns=["symbols", "positions"], write_info=False)
        words = [given, "--calculator", calculator, "--temperatures", kelvins, "--jobs", "1", *more]
        status = command("learn", *words, "-o", model)
        if not model.exists():
            sys.exit(status)
    return Learned.read(model)


def difference(first: Estimate, second: Estimate) -> Estimate:
    """Return the first less the second, of two independent estimates."""
    return Estimate(first.value - second.value, math.hypot(first.error, second.error))


def recorded(name: str) -> dict[str, dict[str, Any]]:
    """Return the figures of each part of ``results/NAME.json``; none if there is no such file."""

    def revived(entry: dict[str, Any]) -> Any:
        if set(entry) != {"value", "error"}:
            return entry
        return Estimate(*(math.nan if x is None else x for x in (entry["value"], entry["error"])))

    path = RESULTS / f"{name}.json"
    if not path.exists():
        return {}
    parts = json.loads(path.read_text(encoding="utf-8"), object_hook=revived)["parts"]
    return {part: entry["figures"] for part, entry in parts.items()}


def print_recorded(name: str) -> None:
    """Print a table with a column for each part of a study's results."""
    parts = recorded(name)
    print(f"\n{format_table(parts)}" if parts else "This study has recorded no figures yet.")


def chosen(folder: Path, names: Iterable[str], only: list[str] | None) -> dict[str, Path]:
    """Return the folder of each run that ``--only`` asks for."""
    places = {name: folder / name.replace(" ", "-") for name in names}
    return {name: place for name, place in places.items() if not only or place.name in only}


def compare(
    folder: Path,
    atoms: Atoms,
    runs: Mapping[str, tuple[Dynamics, Drivers]],
    only: list[str] | None = None,
    skip: float = 0.0,
) -> dict[str, dict]:
    """Run each, print the table, draw ``comparison.png``, and return each run's rows.

    :param only: the folders of the runs to make; by default, all.
    :param skip: the time in fs to leave out at the start of each.
    """
    results = {}
    for name, place in chosen(folder, runs, only).items():
        try:
            simulate(place, atoms, *runs[name], name)
            results[name] = read_run(place, skip)
        except RunError as error:
            # Its few frames would also shorten the lags of every other run's diffusion.
            print(f"{name} stopped early, and is left out: {error}")
            continue
        if not results[name].series["temperature"][1][-1] < 1e6:
            print(f"{name} blew up, and is left out")
            del results[name]
    if not results:
        return {}
    summaries = summarise(results)
    print(format_table({name: summary.rows for name, summary in summaries.items()}))
    draw(summaries, folder / "comparison.png")
    print(f"Drew {folder / 'comparison.png'}")
    return {name: summary.rows for name, summary in summaries.items()}
