"""Reads and writes the formats of a run: history, fields, checkpoints and summary."""
