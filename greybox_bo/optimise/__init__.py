"""Solve one subproblem: screen candidates, and run IPOPT or another solver from the best."""
