"""Store a reason for which a model is not fit to run: python objection.py MODEL TEXT"""

import dataclasses
import sys
from pathlib import Path

from ipi_symplectic.models.storage import read_stored, write_stored

path, stored = Path(sys.argv[1]), read_stored(Path(sys.argv[1]))
training = stored.training | {"objections": [sys.argv[2]]}
write_stored(path, dataclasses.replace(stored, training=training))
