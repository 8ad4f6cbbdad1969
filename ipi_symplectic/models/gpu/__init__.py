"""The step of a built-in model on an NVIDIA GPU: Triton kernels, held in CUDA graphs."""
