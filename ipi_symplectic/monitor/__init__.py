"""The checks that a run makes on itself, shared by i-PI's motion and the ASE classes."""
