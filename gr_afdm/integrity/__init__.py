"""Integrity monitors: each watches for one kind of fault, names it, and flags the reports."""
