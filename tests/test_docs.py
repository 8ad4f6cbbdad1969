"""The Python examples of the manual run, and it names every option of every command."""

import re
import textwrap
from pathlib import Path

import pytest

from ipi_symplectic.cli.main import build_parser

DOCS = Path(__file__).parents[1] / "docs"
BLOCKS = re.findall(r"code-block:: python\n\n((?:   .*\n|\n)+)", (DOCS / "python.rst").read_text())


@pytest.mark.filterwarnings("ignore:the temperature")
@pytest.mark.parametrize("number", [0, 1])
def test_python_examples(number, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(textwrap.dedent(BLOCKS[number]), {})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def test_every_option_is_in_the_reference():
    reference = "".join(path.read_text() for path in DOCS.glob("commands-*.rst"))
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, parser in commands.items():
        for action in parser._actions:
            spellings = set(action.option_strings) - {"-h", "--help"}
            assert not spellings or any(word in reference for word in spellings), (name, spellings)
