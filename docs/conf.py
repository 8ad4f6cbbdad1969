"""Sphinx settings."""

project = "ipi-symplectic"
author = "the ipi-symplectic developers"
exclude_patterns = ["_build"]

extensions = ["sphinx.ext.autodoc"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
