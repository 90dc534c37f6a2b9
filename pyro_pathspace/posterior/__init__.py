"""A Pyro model as a function of one flat vector. Knows nothing of samplers."""
