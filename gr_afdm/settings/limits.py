"""The largest jobs that are accepted. Larger ones are refused before anything is allocated."""

RX_ELEMENTS = 16_384
TX_ELEMENTS = 64
SUBCARRIERS = 4_096
PREFIX = 512
DELAY_TABLE = 1 << 20  # prefix × subcarriers, with which the estimator's tables grow
INTERVAL_BYTES = 1 << 30  # the complex64 samples of one coherent interval, on every channel
PATHS = 1_000  # in a scene
TARGETS = 64  # in a report
DIFFUSE_ECHOES = 25  # whose rays are as many as PATHS
WALLS = 32
FURNITURE = 200
PEOPLE = 16
VEHICLES = 32
LANES = 32
WAYPOINTS = 10_000  # of one person or vehicle
INTERFERERS = 8  # of each kind
PERSON_MPS = 10  # between two waypoints: a sprint
TARGET_MPS = 100  # with a cross-section. The emulator's work grows with the Doppler
ROOM_BYTES = 1 << 30  # the table of a room's response over time, frequency and antenna pairs
DATA_SLOTS = 64  # in a frame
FILE_BYTES = 1 << 30  # that the link sends, and that a packet's header can make a receiver write
TRACED_PATHS = 200_000  # over all of a scene's moments
