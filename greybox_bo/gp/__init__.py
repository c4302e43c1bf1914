"""Gaussian processes: fitting, derivatives, and their Pyomo forms. Knows nothing of BO."""
