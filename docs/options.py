"""The reference of the commands, made from their parsers."""

import argparse
from collections import Counter

from markup import escaped, heading, wrapped

from ipi_symplectic.cli import driver
from ipi_symplectic.cli.main import build_parser


def parsers() -> dict[str, argparse.ArgumentParser]:
    """Return the parser of each sub-command, and that of the driver, by name."""
    commands = build_parser()._subparsers._group_actions[0].choices
    return {**commands, "i-pi-driver-symplectic": driver.build_parser()}


def reference() -> str:
    """Return a section for each command, and one for the options that several have alike."""
    options = {name: _options(parser) for name, parser in parsers().items()}
    counts = Counter(row for rows in options.values() for row in rows)
    # An option is listed once only if its name can stand for one meaning.
    shared = {}
    for row, count in counts.most_common():
        if count > 1:
            shared.setdefault(row[0], row)
    sections = []
    for name, parser in parsers().items():
        own = [row for row in options[name] if row not in shared.values()]
        sections += [heading(name, "-"), _introduction(parser, own, options[name])]
        sections.append("\n".join(map(_entry, own)))
    sections += [heading("Shared options", "-"), "\n".join(map(_entry, sorted(shared.values())))]
    return "\n\n".join(sections)


def _options(parser: argparse.ArgumentParser) -> list[tuple[str, str, str]]:
    """Return each argument's name, its full spelling and its meaning."""
    alternatives = [
        action
        for group in parser._mutually_exclusive_groups
        if group.required
        for action in group._group_actions
    ]
    rows = []
    for action in parser._actions[1:]:  # The first is --help.
        if action.help == argparse.SUPPRESS:
            continue
        choices = action.choices and "|".join(map(str, action.choices))
        value = "" if action.nargs == 0 else action.metavar or choices or action.dest.upper()
        meaning = escaped(action.help % vars(action))
        if not action.option_strings:
            value += "..." if action.nargs in ("+", "*") else ""
        elif action.required:
            meaning += "; required"
        elif action in alternatives:
            others = (other.option_strings[-1] for other in alternatives if other is not action)
            meaning += f"; required without {escaped(' or '.join(others))}"
        name = action.option_strings[-1] if action.option_strings else value
        rows.append((name, f"{', '.join(action.option_strings)} {value}".strip(), meaning))
    return rows


def _introduction(parser: argparse.ArgumentParser, own: list, rows: list) -> str:
    shared = ", ".join(f"``{row[0]}``" for row in rows if row not in own)
    also = shared and f" It takes the `shared options`_ {shared}."
    return "\n".join(wrapped(parser.description + also))


def _entry(row: tuple[str, str, str]) -> str:
    _, spelling, meaning = row
    return "\n   ".join([f"``{spelling}``", *wrapped(meaning)])
