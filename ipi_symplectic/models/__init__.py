"""Built-in networks, the metatomic adapter, neighbour lists and shipped weights."""
