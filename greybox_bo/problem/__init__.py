"""From a user's Pyomo model and declarations to equations that can be solved at any point.

The files here hold the declarations, their checks, the space of the decisions, and `Problem`.
`rewrite` turns a clone of the model into scalar Vars and algebra, and `whitebox` compiles that.
"""
