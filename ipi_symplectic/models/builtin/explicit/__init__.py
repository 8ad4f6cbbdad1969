"""The explicit kind of model: pair kicks, the network's kick, and their composition."""
