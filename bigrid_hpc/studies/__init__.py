"""Runs of runs: scaling, verification and scale separation, each with a report."""
