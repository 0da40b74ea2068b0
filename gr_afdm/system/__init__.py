"""Files, users' own code, threads and the process: what has nothing to do with radio."""
