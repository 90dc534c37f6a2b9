"""What users write models with. Knows nothing of MCMC."""
