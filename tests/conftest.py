"""Settings for every test and for the processes that tests start."""

import os
import signal

# Tests run several processes at once, and none of them may set a compiler going.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["IPI_SYMPLECTIC_COMPILE"] = "off"
# A shell's background job ignores Ctrl-C, and so would the processes that tests send it to.
signal.signal(signal.SIGINT, signal.default_int_handler)
