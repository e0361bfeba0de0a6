"""The stated limits. Input past one is refused with a message that names it."""

MAX_FEATURES = 100_000
MAX_LEVELS = 1_000
MAX_NODES = 2_048
MAX_MESSAGE_BYTES = 64 * 2**20
MAX_NAME_LENGTH = 64
MAX_TEXT_LENGTH = 4_096
# Squares of larger values, summed over many rows, would overflow.
MAX_MAGNITUDE = 1e100
# Rows times features on one node. Features are held dense, at 8 bytes each, so this is 8 GiB.
MAX_CELLS = 2**30
MAX_LINE_LENGTH = 8 * 2**20
MAX_MODEL_BYTES = 64 * 2**20
