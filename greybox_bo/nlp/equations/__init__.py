"""Square systems of equations: their order, their solution, and an NLP reduced by them."""
