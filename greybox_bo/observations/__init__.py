"""What the trials have measured, as arrays. Nothing in here is predicted."""
