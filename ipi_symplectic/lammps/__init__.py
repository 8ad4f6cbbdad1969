"""``fix symplectic``: its sources, the command that builds it, and the file of its models."""
