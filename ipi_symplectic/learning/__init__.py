"""``learn``: from structures and a potential to a model that is proven in a run."""
