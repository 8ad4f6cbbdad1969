"""The short steps of audits and fallbacks, kept as a data set from which a model can be mended."""

import hashlib
from pathlib import Path

import numpy as np

from ipi_symplectic.data.dataset import MANIFEST, DatasetWriter, Trajectory, triple_gap
from ipi_symplectic.errors import InputError
from ipi_symplectic.monitor.audit import ShortSteps


class Harvest:
    """Adds steps to the data set in a folder, which several systems and runs may share.

    :param timestep: the long step in fs.
    """

    def __init__(self, folder: str | Path, timestep: float) -> None:
        folder = Path(folder).expanduser().absolute()
        if folder.exists() and not (folder / MANIFEST).exists() and _holds_files(folder):
            raise InputError(
                f"harvest needs a new folder or a data set, but {folder} holds something else; "
                "choose another name"
            )
        self._writer = DatasetWriter(folder, timestep, {"harvest": True})

    def __call__(self, steps: ShortSteps) -> None:
        """Store a long step, after going on as far as the drift loss needs to compare three."""
        for _ in range(2 * triple_gap(steps.substeps)):
            steps.advance()
        request = steps.request
        system = np.asarray(request.numbers), np.asarray(request.masses), request.cell
        frames = [(frame.positions, frame.momenta, frame.impulse) for frame in steps.frames]
        trajectory = Trajectory.from_frames(
            *system, steps.interval, frames, steps.potential.attributes
        )
        # A restart takes some steps again, from a state that was rounded: those are stored once.
        start = np.array([request.momenta, steps.dp], np.float16)
        self._writer.append(trajectory, hashlib.sha256(start.tobytes()).hexdigest()[:32])


def _holds_files(path: Path) -> bool:
    """Hidden files do not count: a kill may have left the temporary of a manifest."""
    return not path.is_dir() or any(not file.name.startswith(".") for file in path.iterdir())
