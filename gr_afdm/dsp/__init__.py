"""Signal processing that knows no profile: FFTs, resampling, steering vectors, streams."""
