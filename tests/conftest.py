"""Settings for every test and for the processes that tests start."""

import os

# Tests run several processes at once, and none of them may set a compiler going.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["IPI_SYMPLECTIC_COMPILE"] = "off"
