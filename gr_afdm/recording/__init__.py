"""Recordings: reading the files that other programs write, and writing SigMF."""
