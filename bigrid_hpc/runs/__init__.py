"""Drives a case from its folder's lock to its summary: what is recorded when, and when to stop."""
