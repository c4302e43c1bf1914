"""The study file: its database and format, and the trials that it holds for today's problem."""
