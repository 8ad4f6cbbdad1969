"""Runs a regression case: a folder in i-PI's own convention, as README.rst describes."""

import contextlib
import multiprocessing
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
from support import springs
from support.processes import TIMEOUT, Processes

CASES = sorted(path.parent for path in Path(__file__).parent.glob("*/input.xml"))

# Drivers are forked from one process that has loaded torch, which takes longer than a case.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["ipi", "ipi_symplectic.stepper", "ipi_symplectic.models.in_torch"])


def read_drivers(case):
    """Return the settings of each driver in test_settings.dat; ``driver_model`` starts one."""
    drivers = []
    for line in (case / "test_settings.dat").read_text().splitlines():
        key, _, value = line.strip().partition(" ")
        if key == "driver_model":
            drivers.append({})
        if key:
            drivers[-1][key] = value.strip()
    return drivers


def read_checks(case):
    """Return the reference files in files_to_check.txt, each with its format."""
    lines = (case / "files_to_check.txt").read_text().splitlines()[2:]
    return dict(line.split() for line in lines if line.strip())


def read_numbers(path, form):
    """Return the table of a ``numpy`` file, or the rows of all atoms in an ``xyz`` file."""
    if form == "numpy":
        return np.loadtxt(path, ndmin=2)
    rows = re.findall(r"(?m)^ *[A-Za-z]+ +(\S+) +(\S+) +(\S+) *$", path.read_text())
    return np.array(rows, dtype=float)


def run(case, folder):
    """Run the stock ``i-pi`` and the case's drivers to the end, in a copy of the case."""
    shutil.copytree(case, folder, ignore=shutil.ignore_patterns("ref_*"), dirs_exist_ok=True)
    with Processes(folder) as processes, contextlib.ExitStack() as cleanup:
        ipi, steppers = processes.ipi(), []
        for driver in read_drivers(case):
            assert driver["socket_mode"] == "unix", "a case must not claim a TCP port"
            address, model = driver["address"], driver["driver_model"]
            flags = shlex.split(driver.get("flags", ""))
            if driver["driver_code"] == "python":
                path = ["-P", springs.__file__] if model == "custom" else []
                processes.py_driver(address, "-m", model, *path, *flags)
            else:
                words = ["-u", "-a", address, "-S", processes.prefix, "--model", model, *flags]
                steppers.append(_FORKS.Process(target=_serve, args=(words,)))
                steppers[-1].start()
                cleanup.callback(steppers[-1].kill)
        ipi.finish()
        for stepper in steppers:
            stepper.join(TIMEOUT)
            assert stepper.exitcode == 0


def _serve(arguments):
    from support.analytic import serve

    serve(arguments)
