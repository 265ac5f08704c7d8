"""Figures and animations, drawn without a display or MPI."""
