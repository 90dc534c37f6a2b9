"""Warm-up: search for the posterior, fit a reference, tune the moves, and check the result."""
