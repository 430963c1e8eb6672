"""Sizes past which input is refused at once, rather than left to fill memory or the disk."""

CONFIGURATIONS = 256
RESOURCES = 64
GROUPS = 10_000
CELLS = 8192  # classes times configurations
POLICIES = 10_000  # from one SPEC
RUNS = 1_000_000
HORIZON = 10**12
SEED = 2**63 - 1
NAME_LENGTH = 200
EXPERIMENT_BYTES = 2**20
EXPRESSION_LENGTH = 150_000  # characters
EXPRESSION_DEPTH = 50  # brackets
LINE_BYTES = 2**20
COLUMNS = 10_000
UNPACKED_BYTES = 64 * 2**30
UNPACKED_RATIO = 500  # times the archive's size, for what unpacks to more than 256 MiB
MAGNITUDE = 1e100  # of any number in a request, so that the product of three fits in a float
