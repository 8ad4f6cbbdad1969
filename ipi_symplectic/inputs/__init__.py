"""The XML schema of ``<motion mode="symplectic_ml">`` and its registration with i-PI."""
