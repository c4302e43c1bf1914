"""The rewritten model, compiled: its equations, roots and limits, and what is feasible."""
