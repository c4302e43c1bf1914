"""Turn disjunctions and logic into one square system that holds on every route."""
