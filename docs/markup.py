"""reStructuredText that is as easy to read in the repository as in the built manual."""

import re
import textwrap
from collections.abc import Iterable, Sequence

#: The width of a line of the manual.
WIDTH = 110
_GAP = "  "


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a simple table. Cells are wrapped to fit, except in the first column, which cannot."""
    rows = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    while sum(widths) + len(_GAP) * (len(widths) - 1) > WIDTH:
        widths[widths.index(max(widths[1:]), 1)] -= 1
    cells = [list(map(wrapped, row, widths)) for row in rows]
    widths = [
        max(len(line) for cell in column for line in cell) for column in zip(*cells, strict=True)
    ]
    rule, lines = _GAP.join("=" * width for width in widths), []
    for number, row in enumerate(cells):
        if number < 2:
            lines.append(rule)
        for k in range(max(map(len, row))):
            parts = (cell[k] if k < len(cell) else "" for cell in row)
            lines.append(_GAP.join(map(str.ljust, parts, widths)).rstrip())
    return "\n".join([*lines, rule])


def wrapped(text: str, width: int = WIDTH) -> list[str]:
    """Return the lines of a text, which is broken only at spaces."""
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)


def heading(title: str, underline: str) -> str:
    """Return a section's title."""
    return f"{title}\n{underline * len(title)}"


def escaped(text: str) -> str:
    """Return plain text with its options set as code, and nothing else taken for markup."""
    text = re.sub(r"([*|`]|_\b)", r"\\\1", text)
    return re.sub(r"(?<![\w-])(--?[a-zA-Z][-\w]*)", r"``\1``", text)
