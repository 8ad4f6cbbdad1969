"""Check that this installation works, and print what a bug report should hold."""

import argparse
import dataclasses
import json
import math
import re
import textwrap

from ipi_symplectic.doctor.findings import Finding

_NAME_WIDTH = 28
_STATUS_WIDTH = 9
_WIDTH = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--model",
        metavar="M",
        help="the model whose steps are compared and timed: a built-in or metatomic file, or a "
        "shipped or hub name (default al-emt-30fs-explicit and al-emt-30fs; the runs through i-PI "
        "always use the latter)",
    )
    add(
        "--device",
        type=_device,
        default="auto",
        help="cpu, cuda or cuda:N to check no other GPU (default auto: the CPU and every GPU)",
    )
    add(
        "--compile",
        choices=("auto", "on", "off"),
        default="auto",
        help="off skips the GPU's kernels, which take a minute to compile, once (default auto)",
    )
    add("--json", action="store_true", help="print the findings as JSON")


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.doctor.examination import examine

    findings = []
    for finding in examine(arguments.model, arguments.device, arguments.compile):
        findings.append(finding)
        if not arguments.json:
            print(_paragraph(finding), flush=True)
    failed = [finding.name for finding in findings if finding.status == "failed"]
    if arguments.json:
        checks = [dataclasses.asdict(f) | {"values": _finite(f.values)} for f in findings]
        print(json.dumps({"version": 1, "passed": not failed, "checks": checks}, indent=2))
    else:
        print(f"These checks failed: {'; '.join(failed)}." if failed else "The installation works.")
    return 1 if failed else 0


def _paragraph(finding: Finding) -> str:
    margin = _NAME_WIDTH + _STATUS_WIDTH
    status = finding.status if finding.status == "ok" else finding.status.upper()
    lines = textwrap.wrap(
        finding.detail, _WIDTH - margin, break_long_words=False, break_on_hyphens=False
    )
    # A remedy stays on one line, so that its command can be pasted.
    lines += [f"Remedy: {finding.remedy}"] if finding.remedy else []
    head = f"{finding.name:<{_NAME_WIDTH}}{status:<{_STATUS_WIDTH}}"
    return head + f"\n{'':{margin}}".join(lines)


def _finite(values: dict) -> dict:
    """JSON has no NaN."""
    return {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in values.items()
    }


def _device(text: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:(0|[1-9]\d*))?", text):
        raise argparse.ArgumentTypeError(f"must be cpu, cuda, cuda:N or auto, got {text!r}")
    return text
