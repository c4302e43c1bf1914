"""Rules for the next run. Each gets a model and a solver, and returns a proposal."""
