"""The one way in for results: which trial each is about, and what that trial becomes."""
