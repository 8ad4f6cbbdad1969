"""The implicit kind of model: S³, its guess and its preconditioner."""
