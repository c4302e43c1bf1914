"""`Study`, its state at each revision, and the loop that runs it."""
