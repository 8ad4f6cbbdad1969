"""The models that ship with the package."""

from pathlib import Path

_FOLDER = Path(__file__).with_name("shipped")


def shipped_models() -> dict[str, Path]:
    """Return the file of each shipped model, by name."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.safetensors"))}
