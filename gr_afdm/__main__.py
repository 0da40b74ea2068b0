"""`python -m gr_afdm` is the `gr-afdm` command."""

import os
import sys

if __name__ == "__main__":
    # Python has put the current folder first on the path, where any file could stand for a library.
    here = [] if getattr(sys.flags, "safe_path", False) or sys.flags.isolated else [sys.path.pop(0)]
    if here == [os.path.dirname(os.path.dirname(__file__))]:  # it is this package's own
        sys.path += here

    from gr_afdm import system
    from gr_afdm.cli.main import main

    system.folders_for_named_code += here
    main()
