"""The time loop: a scheme, its state, and the choice of steps."""
