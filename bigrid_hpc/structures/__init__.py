"""Microstructures to start from: Voronoi cells, label images and formulas, and the files that hold them."""
