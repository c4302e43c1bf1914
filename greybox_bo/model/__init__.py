"""The hybrid model: the white box with the GPs that are fitted to the observations."""
