"""The largest jobs that are accepted. Larger ones are refused before anything is allocated."""

RX_ELEMENTS = 16_384
TX_ELEMENTS = 64
SUBCARRIERS = 4_096
PREFIX = 128
INTERVAL_BYTES = 1 << 30  # the complex64 samples of one coherent interval, on every channel
PATHS = 1_000  # in a scene
TARGETS = 64  # in a report
