"""`python -m gr_afdm` is the `gr-afdm` command."""

from gr_afdm.cli.main import main

if __name__ == "__main__":
    main()
