"""What a call of `optimize` has to work with: a budget, workers, and claims on pending points."""
