"""Classical mechanics in numpy, which every other part may use."""
