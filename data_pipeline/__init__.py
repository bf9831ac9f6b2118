"""From raw files to fixed-shape packs of scenes. NumPy on the host; it knows nothing of the models."""
