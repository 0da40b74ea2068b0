"""Files, users' own code, threads and the process: what has nothing to do with radio."""

# `python -m gr_afdm` takes the current folder off the path. Code that the user names gets it back.
folders_for_named_code: list[str] = []
