"""Distributed meshes, and the finite element spaces on them."""
