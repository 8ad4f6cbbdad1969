"""Keep what a benchmark or an example has measured in ``results/``, for the manual's tables."""

import dataclasses
import datetime
import json
import math
import os
import platform
import re
import shlex
import sys
from pathlib import Path

import numpy as np

RESULTS = Path(__file__).resolve().parents[1] / "results"
VERSION = 1
#: More digits than any figure of the manual has.
_DIGITS = 6


def record(name: str, part: str, figures: object) -> None:
    """Store one part of ``results/NAME.json`` with its origin, and leave the other parts.

    :param figures: numbers, text, arrays and dataclasses such as ``Estimate``, in dicts and lists.
    """
    path = RESULTS / f"{name}.json"
    parts = json.loads(path.read_text(encoding="utf-8"))["parts"] if path.exists() else {}
    parts[part] = {
        "command": _command(),
        "date": datetime.date.today().isoformat(),
        "processor": _processor(),
        "cores": os.cpu_count(),
        "load": round(os.getloadavg()[0], 1),
        "figures": _plain(figures),
    }
    text = json.dumps({"version": VERSION, "parts": parts}, ensure_ascii=False, indent=1)
    RESULTS.mkdir(exist_ok=True)
    path.write_text(text + "\n", encoding="utf-8")


def _command() -> str:
    """Return the command line, with only the last name of each absolute path."""
    script = Path(sys.argv[0]).resolve()
    words = [re.sub(r"(?<![\w.])/(?:[^/]+/)+(?=[^/])", "", word) for word in sys.argv[1:]]
    return shlex.join(["python", f"{script.parent.name}/{script.name}", *words])


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.machine()


def _plain(value: object) -> object:
    """Return what JSON can hold. It has no NaN and no infinity, so those become null."""
    if dataclasses.is_dataclass(value):
        value = dataclasses.asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else None
    return value
