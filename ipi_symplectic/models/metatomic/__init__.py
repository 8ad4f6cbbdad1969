"""Direct and S³ models in metatomic's format, and built-in models exported to it."""

import warnings

# metatomic's files are TorchScript, and from torch 2.14 its own import warns of that.
warnings.filterwarnings("ignore", r"`torch\.jit\.\w+` is deprecated")
