"""Sphinx settings."""

project = "ipi-symplectic"
author = "the ipi-symplectic developers"
exclude_patterns = ["_build"]
