"""Recordings: SigMF as other programs write it, and raw files."""
