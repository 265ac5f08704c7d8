"""The `bigrid` command."""
