"""Pyro's ``MCMCKernel`` contract, on top of the target and the sampler."""
