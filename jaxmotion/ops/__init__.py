"""Array functions behind the layers. The tricks that make them fast live here and nowhere else."""
