"""Where the emulator meets the pipeline: rehearsals, and truth beside reports."""
