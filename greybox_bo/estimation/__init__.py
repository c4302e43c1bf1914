"""Learn laws and unknown constants through the white box, from whatever the runs have read."""
