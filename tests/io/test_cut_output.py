"""Output that a kill has cut off at any byte, and to which a restart has added."""

import numpy as np

from ipi_symplectic.io.frames import iter_frames
from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.io.tables import read_table

HEADER = "# column   1     --> step : The step.\n# column   2     --> other : Its square.\n"


def line(step):
    return f"    {step:.8e}     {step**2:.8e}   \n"


def frame(step):
    comment = f"# CELL(abcABC): 9 9 9 90 90 90 Step: {step} Bead: 0 positions{{angstrom}}"
    return f"2\n{comment}\n Al {step}.5 0.25 0.125\n Al {step}.5 3.25 0.125\n"


def test_properties(tmp_path):
    for cut in range(len(line(2))):
        (tmp_path / "out").write_text(HEADER + line(1) + line(2)[:cut] + line(3) + line(4))
        table = read_table(tmp_path / "out")
        assert table["step"].tolist() in ([1, 4], [1, 3, 4])
        assert (table["other"] == table["step"] ** 2).all()


def test_a_trajectory(tmp_path):
    for cut in range(len(frame(2))):
        (tmp_path / "xyz").write_text(frame(1) + frame(2)[:cut] + frame(3) + frame(4) + "2\n#")
        frames = list(iter_frames(tmp_path / "xyz", whole_lines=True))
        assert [atoms.info["step"] for atoms in frames] == [1, 3, 4]
        for atoms in frames:
            x = atoms.info["step"] + 0.5
            np.testing.assert_allclose(atoms.positions, [[x, 0.25, 0.125], [x, 3.25, 0.125]])


def test_an_optimisation_of_cp2k_has_the_cell_of_its_restart_file(tmp_path):
    (tmp_path / "a-pos-1.xyz").write_text("2\n i =   1, E =   -66.12345\nAl 0 0 0\nAl 2 2 0\n")
    (tmp_path / "a-1.restart").write_text(
        "&SUBSYS\n&CELL\nA 4 0 0\nB 0 5 0\nC 0 0 6\n&END CELL\n&END SUBSYS\n"
    )
    atoms = read_structure(tmp_path / "a-pos-1.xyz")
    assert atoms.pbc.all() and atoms.cell.lengths().tolist() == [4, 5, 6]
