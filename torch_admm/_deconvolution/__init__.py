"""`deconvolve`: it inspects one image, chooses what to tell the layer, and solves it in tiles."""
