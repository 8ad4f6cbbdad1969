"""Test a model's symplecticity, reversibility, momentum conservation, convergence and drift."""

import argparse
import json
import math

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a built-in or metatomic model, or a shipped or hub name")
    add("structure", metavar="STRUCTURE", help="a structure file, whose last frame is used")
    add("--direct", metavar="MODEL", help="a direct model that guesses each step")
    add(
        "--calculator",
        metavar="SPEC",
        help=f"the potential whose energy shows the drift: {values.SPEC} (default: the named one "
        "that a built-in model learned)",
    )
    add(
        "--temperature",
        **values.TEMPERATURE,
        help="the temperature of the test (default: the middle of the model's range, or 300)",
    )
    add("--steps", type=values.count, metavar="N", help="the length of the run (default 200)")
    add(
        "--no-symmetrize",
        dest="symmetrize",
        action="store_false",
        help="do not average a metatomic S³ over ±p",
    )
    add("--device", **values.DEVICE)
    add("--backend", **values.BACKEND)
    add("--elements", **values.ELEMENTS)
    add("--json", action="store_true", help="print the findings as JSON")


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.analysis.check import CheckOptions, check_model
    from ipi_symplectic.io.structures import read_structure

    names = ("direct", "calculator", "temperature", "steps", "symmetrize", "device", "backend")
    atoms = read_structure(arguments.structure, arguments.elements)
    findings = check_model(arguments.model, atoms, CheckOptions(**values.given(arguments, *names)))
    failed = [finding.name for finding in findings if not finding.passed]
    if arguments.json:
        checks = {
            f.name: {
                "value": float(f.value) if math.isfinite(f.value) else None,
                "limit": float(f.limit),
                "passed": f.passed,
                "detail": f.detail,
            }
            for f in findings
        }
        print(json.dumps({"version": 1, "passed": not failed, "checks": checks}, indent=2))
    else:
        for f in findings:
            verdict = "ok" if f.passed else "FAILED"
            print(f"{f.name:<14}{verdict:<7}{f.value:9.2g}  (limit {f.limit:.2g})  {f.detail}")
        print(f"The model fails: {', '.join(failed)}." if failed else "The model passes.")
    return values.UNFIT if failed else 0
