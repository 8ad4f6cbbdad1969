"""The whole step of the built-in models in C++, and its loader. Nothing here imports torch."""
