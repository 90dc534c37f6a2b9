"""The integrator, transitions and their tuning, on flat float64 arrays."""
