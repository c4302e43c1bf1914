"""From a Pyomo block to CasADi functions that are evaluated at many points at once."""
