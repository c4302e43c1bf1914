"""The general Pyomo solver, `SolverFactory("greybox_ipopt")`."""
