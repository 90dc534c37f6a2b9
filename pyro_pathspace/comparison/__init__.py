"""Whether a model predicts, and whether it beats another: evidence and backtests."""
