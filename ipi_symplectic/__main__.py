"""``python -m ipi_symplectic``, which is how torchrun starts the training."""

import sys

from ipi_symplectic.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
