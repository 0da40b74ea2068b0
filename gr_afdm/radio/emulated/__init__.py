"""Emulated devices, on which the real drivers run unchanged."""
