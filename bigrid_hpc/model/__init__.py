"""The physics: the potential, and the equation with its source and boundary values."""
