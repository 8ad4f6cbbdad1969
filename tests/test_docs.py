"""The Python examples of the manual run, and its commands agree with ``--help``."""

import re
import textwrap
from pathlib import Path

import pytest

from ipi_symplectic.cli import driver
from ipi_symplectic.cli.main import build_parser

DOCS = Path(__file__).parents[1] / "docs"
BLOCKS = re.findall(r"code-block:: python\n\n((?:   .*\n|\n)+)", (DOCS / "python.rst").read_text())


@pytest.mark.filterwarnings("ignore:the temperature")
@pytest.mark.parametrize("number", [0, 1])
def test_python_examples(number, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(textwrap.dedent(BLOCKS[number]), {})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


def options():
    """Yield the name of each command, with each of its options and arguments."""
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, parser in {**commands, "driver": driver.build_parser()}.items():
        yield from ((name, action) for action in parser._actions)


def test_every_option_has_the_help_from_which_the_reference_is_made():
    assert [(name, action.dest) for name, action in options() if not action.help] == []


def test_the_commands_in_the_manual_use_options_that_exist():
    known = {(name, word) for name, action in options() for word in action.option_strings}
    used = set()
    for page in [*DOCS.glob("*.rst"), DOCS.parent / "README.rst"]:
        text = page.read_text().replace("\\\n", " ")
        for name, words in re.findall(
            r"i-pi-(?:symplectic +(\w+)|driver-symplectic)([^`\n&|#]*)", text
        ):
            used |= {
                (name or "driver", word) for word in re.findall(r"[ \[](--?[a-zA-Z][-\w]*)", words)
            }
    assert len(used) > 15 and used - known == set()


@pytest.mark.parametrize("words", ["-u -a x -m harmonic -o 1.0", "--mode ase", "-o"])
def test_the_options_of_ipis_own_driver_get_a_pointer(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        driver.main(words.split())
    assert re.search("i-pi-py_driver.*--model.*--calculator", capsys.readouterr().err)
