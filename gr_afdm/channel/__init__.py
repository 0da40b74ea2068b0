"""The channel emulator. It works on samples and shares no signal model with the estimators."""
