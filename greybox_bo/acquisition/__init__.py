"""The four methods, each as the formula that it writes into a Pyomo model."""
