"""What the user asks for: case files and their formulas. Nothing here imports Firedrake."""
