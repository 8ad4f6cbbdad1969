"""The manual agrees with the code and with results/, and its Python examples run."""

import ast
import importlib
import json
import re
import textwrap
from pathlib import Path

import pytest

from ipi_symplectic import SolverSettings
from ipi_symplectic.cli import driver
from ipi_symplectic.inputs.schema import InputState, InputSymplectic
from ipi_symplectic.motion.options import Options
from ipi_symplectic.motion.record import Record, property_table

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
BLOCKS = re.findall(r"code-block:: python\n\n((?:   .*\n|\n)+)", (DOCS / "python.rst").read_text())


@pytest.mark.filterwarnings("ignore:the temperature")
@pytest.mark.parametrize("number", [0, 1])
def test_python_examples(number, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(textwrap.dedent(BLOCKS[number]), {})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.fixture
def generate(monkeypatch):
    monkeypatch.syspath_prepend(DOCS)
    return importlib.import_module("generate")


def test_the_tables_and_the_command_reference_are_up_to_date(generate):
    used = []
    for page in generate.PAGES:
        text = page.read_text()
        assert generate.regenerated(text) == text, f"{page.name} is stale: run docs/generate.py"
        used += re.findall(r"generated: (\w+)", text)
    for name in generate.BLOCKS.keys() - set(used):  # A table is left out only for want of results.
        with pytest.raises(FileNotFoundError):
            generate.BLOCKS[name]()


def test_a_figure_that_was_edited_by_hand_is_put_back(generate):
    text = (ROOT / "README.rst").read_text()
    flattering = re.sub(r" \d+ \(", " 1500 (", text)
    assert flattering != text and generate.regenerated(flattering) == text


def test_each_result_names_a_committed_command():
    files = [json.loads(path.read_text()) for path in (ROOT / "results").glob("*.json")]
    scripts = {part["command"].split()[1] for file in files for part in file["parts"].values()}
    assert scripts and all((ROOT / script).is_file() for script in scripts)


def test_the_commands_in_the_manual_use_options_and_scripts_that_exist(generate):
    known = {
        (name, word)
        for name, parser in generate.options.parsers().items()
        for action in parser._actions
        for word in action.option_strings
    }
    used, scripts = set(), set()
    for page in generate.PAGES:
        text = page.read_text().replace("\\\n", " ")
        scripts |= set(re.findall(r"(?:benchmarks|examples|recipes)/\w+\.(?:py|sh)", text))
        for name, driver_name, words in re.findall(
            r"(?:i-pi-symplectic +(\w+)|(i-pi-driver-symplectic))([^`\n&|#]*)", text
        ):
            options = re.findall(r"[ \[](--?[a-zA-Z][-\w]*)", words)
            used |= {(name or driver_name, word) for word in options}
    assert len(used) > 15 and used - known == set()
    assert len(scripts) > 10 and [name for name in scripts if not (ROOT / name).exists()] == []


def test_the_xml_reference_has_every_name_and_the_true_defaults():
    _, attributes, children, outputs, state = re.split(r"\n-{4,}\n", (DOCS / "xml.rst").read_text())

    def rows(section):
        """The name in each row of a table, and the first word beside it."""
        return dict(re.findall(r"(?m)^``(\w+)``  +`*([^`\s]+)", section))

    assert rows(attributes).keys() == InputSymplectic.attribs.keys()
    assert rows(children).keys() == InputSymplectic.fields.keys() - {"state"}
    assert rows(outputs).keys() == property_table(Record()).keys()
    assert InputState.fields.keys() <= set(re.findall(r"``(\w+)``", state))
    defaults = vars(Options(forcefield="stepper")) | vars(SolverSettings())
    stated = {name: text for name, text in rows(children).items() if defaults[name]}
    assert len(stated) > 5
    for name, text in stated.items():
        assert type(defaults[name])(text) == defaults[name], name
    in_words = {name: text for name, text in rows(children).items() if name not in stated}
    assert in_words == {
        "on_failure": "mend",
        "audit": "doubling",
        "metropolis": "0",
        **dict.fromkeys(["harvest", "iterations", "elements"], "none"),
        **dict.fromkeys(["mixing", "history"], "the"),
    }


def test_troubleshooting_quotes_messages_that_the_code_has():
    package, said = ROOT / "ipi_symplectic", []
    for path in package.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        said += [str(node.value) for node in nodes if isinstance(node, ast.Constant)]
    said += [path.read_text() for path in package.glob("lammps/src/*pp")]
    terms = re.findall(r"(?m)^``.*``$", (DOCS / "troubleshooting.rst").read_text())
    quotes, everything = re.findall(r"``(.*?)``", " ".join(terms)), "\n".join(said)
    assert len(quotes) > 25 and [quote for quote in quotes if quote not in everything] == []


@pytest.mark.parametrize("words", ["-u -a x -m harmonic -o 1.0", "--mode ase", "-o"])
def test_the_options_of_ipis_own_driver_get_a_pointer(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        driver.main(words.split())
    assert re.search("i-pi-py_driver.*--model.*--calculator", capsys.readouterr().err)
