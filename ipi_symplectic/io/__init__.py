"""Users' files: bytes and text, structures, trajectories, labels, i-PI's outputs, safe writing."""
