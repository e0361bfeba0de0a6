"""The stated limits. Input past one is refused with a message that names it."""

from daeron_node.errors import InputError

MAX_FEATURES = 2**21  # in use, counting each level
MAX_WIDTH = 2**26  # of a sparse matrix, counting the columns that are empty
MAX_COLUMNS = 100_000  # with names of their own
MAX_LEVELS = 100_000
MAX_ALL_LEVELS = 250_000  # of all text columns together, since every one travels by name
MAX_CLASSES = 100
MAX_NONZEROS = 2**30
MAX_NODES = 8_192
MAX_MESSAGE_BYTES = 128 * 2**20  # an answer has up to seven vectors of MAX_FEATURES
MAX_NAME_LENGTH = 64
MAX_TEXT_LENGTH = 4_096
# Squares of larger values, summed over many rows, would overflow.
MAX_MAGNITUDE = 1e100
# A column with no larger value may need a coefficient whose square overflows.
LEAST_MAGNITUDE = 1e-50
# Rows times columns of a table on one node. At 8 bytes each, this is 8 GiB.
MAX_CELLS = 2**30
MAX_LINE_LENGTH = 8 * 2**20
MAX_MODEL_BYTES = 256 * 2**20
MAX_METHOD_ARRAYS = 16  # in one message of a user's method
MAX_METHOD_NUMBERS = 3 * MAX_FEATURES
LONGEST_LOGGED_MODEL = 128
MAX_FORMULA_LENGTH = MAX_TEXT_LENGTH
MAX_NESTING = 20  # of parentheses, calls, signs and powers
MAX_TERMS = 1_000
MAX_INTERACTION = 8  # variables in one term
MAX_LEARNT = 50  # calls in a formula whose constants come from the rows of all sites
MAX_DEGREE = 10
MAX_SPLINE_COLUMNS = 50


def check_feature_count(count: int) -> None:
    if count > MAX_FEATURES:
        raise InputError(
            f"the data has {count:,} features or more, past the limit of {MAX_FEATURES:,}; "
            "choose columns with --columns or --drop"
        )


def check_column_count(count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"the table has {count:,} columns or more, past the limit of {MAX_COLUMNS:,}; choose some with "
            "--columns or --drop, or pass a sparse matrix or a LIBSVM file"
        )


def check_level_count(count: int) -> None:
    if count > MAX_ALL_LEVELS:
        raise InputError(
            f"the text columns have {count:,} levels or more in all, past the limit of {MAX_ALL_LEVELS:,}; "
            "leave some out with --drop"
        )


def check_width(width: int) -> None:
    if width > MAX_WIDTH:
        raise InputError(f"the matrix has {width:,} columns, past the limit of {MAX_WIDTH:,}")
