"""List the shipped models, or describe model files, with their range of validity."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "models",
        nargs="*",
        metavar="MODEL",
        help="model files or shipped names (default: all shipped models)",
    )


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.models.catalogue import shipped_models
    from ipi_symplectic.models.describe import describe

    print("\n\n".join(describe(name) for name in arguments.models or shipped_models()))
    return 0
