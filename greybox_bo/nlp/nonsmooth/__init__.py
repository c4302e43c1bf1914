"""The least cost of a small program with kinks and jumps, as the best among its smooth regions."""
