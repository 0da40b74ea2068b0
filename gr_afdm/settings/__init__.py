"""Profiles, scenes, devices and limits: the checked values that everything shares."""
