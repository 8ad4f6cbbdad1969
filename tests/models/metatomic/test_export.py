"""Exported files: where they are written, and that no device is frozen into them."""

import zipfile
from dataclasses import replace

import numpy as np
import pytest
from support.networks import aluminium, random_model_file, thermal_request

from ipi_symplectic import InputError, Stepper, load_model
from ipi_symplectic.models.metatomic.export import export_model

pytestmark = [pytest.mark.xdist_group("export"), pytest.mark.filterwarnings("ignore")]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A model with every kind of layer but the gated corrector, exported beside it."""
    path = random_model_file(tmp_path_factory.mktemp("export") / "deep.safetensors", deep=True)
    export_model(str(path), path.parent, "float64")
    return path


@pytest.mark.slow
def test_no_device_is_frozen_into_the_code(source, tmp_path):
    files = [*source.parent.glob("*.pt"), *export_model("al-emt-30fs", tmp_path)]
    assert len(files) == 4
    for path in files:
        with zipfile.ZipFile(path) as archive:
            code = [archive.read(name) for name in archive.namelist() if name.endswith(".py")]
            constants = [e.file_size for e in archive.infolist() if "/constants/" in e.filename]
        assert len(code) > 5 and not any(b'device("cpu")' in text for text in code)
        # Constants stay on the CPU when a model moves, which only single numbers may do.
        assert constants and max(constants) <= 8


@pytest.mark.slow
def test_an_exported_model_computes_with_the_masses_that_it_is_given(source):
    request = thermal_request(aluminium(1), tolerance=1e-10)
    request = replace(request, masses=1.0005 * request.masses)
    found = Stepper(load_model(source.with_name("symplectic.pt"))).step(request)
    np.testing.assert_allclose(found.dq, Stepper(load_model(source)).step(request).dq, atol=1e-8)


@pytest.mark.slow
def test_only_its_own_files_are_replaced_without_force(source, tmp_path):
    (tmp_path / "direct.pt").write_text("a week of training")
    with pytest.raises(InputError, match="direct.pt exists.*--force"):
        export_model("al-emt-30fs", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a week of training"]
    own = source.with_name("symplectic.pt").read_bytes()
    (tmp_path / "symplectic.pt").write_bytes(own)
    with pytest.raises(InputError, match="direct.pt exists"):
        export_model("al-emt-30fs", tmp_path)
    export_model("al-emt-30fs", tmp_path, force=True)
    assert (tmp_path / "symplectic.pt").read_bytes() != own
    assert load_model(tmp_path / "symplectic.pt", tmp_path / "direct.pt").info.timestep == 30
