"""USRPs, through UHD's Python interface."""
