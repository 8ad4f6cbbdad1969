"""No command replaces a file that it did not make, and a bad place gives one line."""

import errno
from pathlib import Path

import pytest
from support.commands import COMMAND, command

from ipi_symplectic import InputError
from ipi_symplectic.cli.main import main
from ipi_symplectic.io.atomic import replacing, sole_use

DATA = Path(__file__).parents[1] / "released/e3f9dc4/data"


def test_a_full_disk_leaves_the_earlier_file_and_no_other(tmp_path):
    (tmp_path / "a").write_text("earlier")
    with (
        pytest.raises(InputError, match="cannot write .*a: No space"),
        replacing(tmp_path / "a") as new,
    ):
        new.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_export_replaces_its_own_files_until_they_are_edited(tmp_path, capsys):
    folder = tmp_path / "my files"
    words = ["export", str(DATA), "-o", str(folder)]
    assert main(words) == main(words) == 0
    assert f"cd '{folder}'" in capsys.readouterr().out
    (folder / "symplectic.yaml").write_text("mine")
    assert main(words) == 1 and "--force" in capsys.readouterr().err
    assert (folder / "symplectic.yaml").read_text() == "mine"
    assert (
        main([*words, "--force"]) == 0
        and "training_set" in (folder / "symplectic.yaml").read_text()
    )


@pytest.mark.parametrize(
    "name", ["symplectic/input.xml", "direct/start.xyz", "direct/timing.json", "demo.png"]
)
def test_the_demo_refuses_before_it_runs(tmp_path, capsys, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    assert main(["demo", "--dir", str(tmp_path)]) == 1 and "--force" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == ["mine"]


@pytest.mark.parametrize("words", [f"export {DATA} -o", "demo --dir"])
def test_a_file_in_the_way_gives_one_line(tmp_path, capsys, words):
    (tmp_path / "file").touch()
    assert (
        main([*words.rsplit(" ", 1)[0].split(" ", 1), words.split()[-1], f"{tmp_path}/file/out"])
        == 1
    )
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_folder_is_claimed_once_until_the_block_ends(tmp_path):
    for _ in range(2):
        with sole_use(tmp_path, "in use") as locked:
            assert locked
            with pytest.raises(InputError, match="in use"), sole_use(tmp_path, "in use"):
                pass


@pytest.mark.slow
@pytest.mark.parametrize("words", ["export al-emt-30fs -o out", f"train {DATA} -o m --steps 2"])
def test_a_full_disk_is_explained_where_torch_writes(tmp_path, words):
    limited = ["sh", "-c", 'ulimit -f 40 && exec "$@"', "sh", *COMMAND]
    assert "cannot write" in command(words, tmp_path, 1, limited)
