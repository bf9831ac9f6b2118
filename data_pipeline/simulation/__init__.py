"""Training scenes without a dataset: SUMO's traffic on drawn roads or a user's map, and crowds in open spaces."""
