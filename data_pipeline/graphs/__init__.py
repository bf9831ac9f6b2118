"""Scene → typed sets of nodes and edges. One module a model, with what they share beside them."""
