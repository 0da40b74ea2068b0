"""Detection and joint maximum likelihood: search, locate, refine, subtract, and repeat."""
