"""What the package logs is shown once, in the form of the front end that is at work."""

import logging
import sys
import threading

import pytest

from ipi_symplectic.cli.main import main
from ipi_symplectic.log import handled_by

SCRIPT = """
import logging, ipi_symplectic
{}
logging.getLogger("ipi_symplectic.part").warning("5 % of it")
"""


@pytest.mark.parametrize(
    ("set_up", "shown"),
    [("", "warning: 5 % of it\n"), ("logging.basicConfig(format='%(message)s!')", "5 % of it!\n")],
)
def test_a_script_shows_a_warning_once(processes, set_up, shown):
    assert processes.start(sys.executable, "-c", SCRIPT.format(set_up)).finish() == shown


def test_each_thread_keeps_its_own_handler():
    said, both_in = [], threading.Barrier(2, timeout=60)

    def system(name):
        with handled_by(lambda level, text: said.append((name, text))):
            both_in.wait()
            logging.getLogger("ipi_symplectic.part").info(name)
            both_in.wait()

    other = threading.Thread(target=system, args=("a",))
    other.start()
    system("b")
    other.join()
    assert sorted(said) == [("a", "a"), ("b", "b")]


def test_a_command_names_the_cause_of_an_unreadable_input(tmp_path, capsys):
    path = tmp_path / "input.xml"
    path.write_text("<simulation/>", encoding="utf-16")
    assert main(["run", str(path)]) == 1
    assert capsys.readouterr().err.startswith("error: i-PI reads only UTF-8; save")
