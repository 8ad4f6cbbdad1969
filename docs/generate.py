"""Write the manual's tables from results/, and its references from the code.

python docs/generate.py

A block stands after a comment ``.. generated: NAME``, and ends at the next empty line. The
reference of the commands goes on to the end of its page.
"""

import re
from pathlib import Path

import example_tables
import gpu_tables
import options
import rate_tables
import ring_tables
import sizes
import tables

DOCS = Path(__file__).parent
PAGES = [DOCS.parent / "README.rst", *sorted(DOCS.glob("*.rst"))]
BLOCKS = {"options": options.reference, "sizes": sizes.limits}
BLOCKS |= tables.TABLES | example_tables.TABLES | gpu_tables.TABLES
BLOCKS |= rate_tables.TABLES | ring_tables.TABLES
_BLOCK = re.compile(r"^\.\. generated: (?:(options)\n(?s:.*)|(\w+)\n\n(?:.+\n)+)", re.MULTILINE)


def regenerated(text: str) -> str:
    """Return a page with each of its blocks made anew."""

    def block(match: re.Match) -> str:
        name = match[1] or match[2]
        return f".. generated: {name}\n\n{BLOCKS[name]()}\n"

    return _BLOCK.sub(block, text)


if __name__ == "__main__":
    for page in PAGES:
        before = page.read_text(encoding="utf-8")
        if (after := regenerated(before)) != before:
            page.write_text(after, encoding="utf-8")
            print(f"Wrote {page}")
