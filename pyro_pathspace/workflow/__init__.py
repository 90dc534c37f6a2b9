"""What comes before and after a fit: many chains, checks, plots, forecasts and export."""
