"""Ask and tell, the run loop, storage and tables."""
