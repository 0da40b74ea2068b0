"""The transmitted signal: pilot, DAFT, prefix and frame."""
