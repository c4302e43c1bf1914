"""Passes from Pyomo to Pyomo, which leave a copy with only scalar Vars and algebra."""
