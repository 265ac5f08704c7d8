"""The one loop over cells, the physics at its points, and the set of cells that it visits."""
