"""Print the flags with which a C program finds ``symplectic.h`` and links to the native step."""

import argparse
import shlex
import sys

from ipi_symplectic.models.native import build, library


def main() -> None:
    parser = argparse.ArgumentParser("python -m ipi_symplectic.models.native", description=__doc__)
    parser.add_argument(
        "--instructions",
        choices=build.instruction_sets(),
        help="the vector instructions of the nodes that will run it (default: this processor's)",
    )
    named = parser.parse_args().instructions
    try:
        path = library.library_path(named or library.usable_instructions()[0])
    except library.KernelMissing as error:
        sys.exit(f"error: {error}; {library.REMEDY}")
    if not path.exists():
        sys.exit(f"error: {path.name} was not built; {library.REMEDY}")
    print(shlex.join([f"-I{build.SOURCES}", str(path)]))


if __name__ == "__main__":
    main()
