"""Direct and S³ models in metatomic's format, and built-in models exported to it."""
