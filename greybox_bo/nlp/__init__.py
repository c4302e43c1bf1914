"""Pyomo NLPs, solved in process by the IPOPT in CasADi's wheel. Knows nothing of GPs."""
