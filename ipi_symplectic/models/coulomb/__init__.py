"""The smooth Coulomb force of a model with charges, and its place in the step."""
