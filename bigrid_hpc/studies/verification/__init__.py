"""What `bigrid verify` runs: convergence studies, and published experiments."""
