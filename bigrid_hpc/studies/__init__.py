"""What is built on runs: inspection, scale separation, verification, scaling studies and pictures."""
