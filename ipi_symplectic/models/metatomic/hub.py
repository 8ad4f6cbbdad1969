"""The published universal models, by name."""

import re
from pathlib import Path

from ipi_symplectic.errors import ModelError

REPOSITORY = "lab-cosmo/flashmd"
_NAME = re.compile(r"(flashmd(?:-symplectic)?_)?(pet-omatpes(?:-v2)?)[-_](\d+)fs(?:\.ckpt)?")


def is_hub_name(source: str) -> bool:
    """Say whether this is a name such as ``pet-omatpes-16fs``, or that of a file on the hub."""
    return _NAME.fullmatch(source) is not None and not Path(source).exists()


def direct_partner(source: str) -> str | None:
    """Return the hub name of the direct model that was published with this S³ model."""
    return _file_name(source, "flashmd_") if is_hub_name(source) else None


def download(source: str, action: bool) -> Path:
    """Return the checkpoint from the hub's cache, fetching it first if need be."""
    prefix = source.partition("pet-")[0] or ("flashmd-symplectic_" if action else "flashmd_")
    name = _file_name(source, prefix)
    try:
        from huggingface_hub import hf_hub_download
    except ImportError as error:
        raise ModelError(f"{source} needs a package: pip install metatrain") from error
    try:
        return Path(hf_hub_download(REPOSITORY, name))
    except Exception as error:  # The hub's errors come from whichever HTTP library it has.
        raise ModelError(
            f"cannot get {name} from the hub's {REPOSITORY} ({type(error).__name__}); S³ models "
            "exist for 2 and 16 fs. Without a network, download it elsewhere and give its path"
        ) from error


def _file_name(source: str, prefix: str) -> str:
    match = _NAME.fullmatch(source)
    assert match is not None
    return f"{prefix}{match[2]}_{match[3]}fs.ckpt"
