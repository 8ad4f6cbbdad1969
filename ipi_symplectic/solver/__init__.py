"""The implicit midpoint equation. Nothing here knows of i-PI, atoms or files."""
