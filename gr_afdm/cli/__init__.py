"""The command line. Commands import NumPy and the rest only when they run, so help is instant."""
