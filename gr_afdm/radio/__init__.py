"""Radios, behind one small interface, and their emulators. Nothing here has run on a real one."""
