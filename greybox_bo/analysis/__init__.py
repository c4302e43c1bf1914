"""What a study tells its user: the best trial, predictions, and what is left to gain."""
