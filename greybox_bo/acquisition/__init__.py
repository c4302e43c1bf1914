"""The four methods, each of which only builds a Pyomo model, and the search that serves them."""
