"""The operations of an expression graph, from the parser's to the back ends'."""

from enum import Enum


class Op(Enum):
    __hash__ = object.__hash__  # a member is its own only instance, and graphs hash operations all the time

    # Arithmetic. A function's value is its name, both in a model and in C.
    NUMBER = "number"
    ADD = "add"
    NEG = "neg"
    MUL = "mul"
    DIV = "div"
    RATIO = "ratio"  # a division in which 0 / 0 is 0
    POW = "pow"
    MIN = "min"
    MAX = "max"
    ABS = "abs"
    SQRT = "sqrt"
    FLOOR = "floor"
    CEIL = "ceil"
    EXP = "exp"
    EXPM1 = "expm1"
    LOG = "log"
    LOG1P = "log1p"
    LOG2 = "log2"
    LOG10 = "log10"
    SIN = "sin"
    COS = "cos"
    TAN = "tan"
    ASIN = "asin"
    ACOS = "acos"
    ATAN = "atan"
    SINH = "sinh"
    COSH = "cosh"
    TANH = "tanh"
    LGAMMA = "lgamma"
    ERFC = "erfc"

    # Conditions.
    LT = "lt"
    LE = "le"
    EQ = "eq"
    NE = "ne"
    AND = "and"
    OR = "or"
    NOT = "not"
    WHERE = "where"

    # Only as a user writes them. `Scope` replaces these.
    NAME = "name"
    DATE = "date"
    AXIS = "axis"
    MATRIX = "matrix"
    MATMUL = "matmul"
    INDEX = "index"
    MEAN_OVER = "mean_over"
    VAR = "var"
    SINCE_START = "since_start"

    # The values of a model. Each but time holds a name.
    TIME = "time"
    SPECIES = "species"
    PARAMETER = "parameter"
    GIVEN = "given"  # an initial count that is a number or a table
    FIRINGS = "firings"
    INCIDENCE = "incidence"
    WINDOWED = "windowed"  # the part of its argument, `FIRINGS`, that falls in a window: (window, its series or None)

    # Chance: `distributions.py` explains them.
    DRAW = "draw"
    DENSITY = "density"
    REPORT = "report"

    # Across cells. Once resolved, a reduction is over all of them, and all else is a `Coupling` or a mask.
    SUM_OVER = "sum_over"
    MIN_OVER = "min_over"
    MAX_OVER = "max_over"
    COUPLE = "couple"
    MASK = "mask"  # 1 in the cells at some positions of the axes, else 0

    # Along a path. With the value `SINCE_START`, one begins afresh where a run does.
    PEAK = "peak"
    TIME_OF_PEAK = "time_of_peak"
    INTEGRAL = "integral"
    FIRST_TIME = "first_time"

    # Of a program: `_program/code.py` explains them.
    ROW = "row"
    CONSTANT = "constant"
    SCHEDULED = "scheduled"
    SETTING = "setting"
    BEGIN = "begin"
    END = "end"
    MIDDLE = "middle"
    AFTER = "after"
    DT = "dt"
    FIRST = "first"
    LAST = "last"
    WIDEN = "widen"
    LOOKUP = "lookup"
    LISTED = "listed"
    ENTRY = "entry"
    SMOOTH_POW = "smooth_pow"
    OWN_SEED = "own_seed"
    UNIFORM = "uniform"
    NORMAL = "normal"
    LOG_GAMMA = "log_gamma"
    BINOMIAL = "binomial"
    SERIES = "series"
    ELEMENT = "element"
    MESH = "mesh"

    # For analysis: a bundle of expressions, and the two ends of a window in time.
    ALL = "all"
    FROM = "from"
    TO = "to"


FUNCTIONS = (
    *(Op.ABS, Op.SQRT, Op.FLOOR, Op.CEIL, Op.EXP, Op.EXPM1, Op.LOG, Op.LOG1P, Op.LOG2, Op.LOG10),
    *(Op.SIN, Op.COS, Op.TAN, Op.ASIN, Op.ACOS, Op.ATAN, Op.SINH, Op.COSH, Op.TANH, Op.LGAMMA, Op.ERFC),
)
BOOLEAN = frozenset({Op.LT, Op.LE, Op.EQ, Op.NE, Op.AND, Op.OR, Op.NOT})
REDUCTIONS = {Op.SUM_OVER: Op.ADD, Op.MIN_OVER: Op.MIN, Op.MAX_OVER: Op.MAX}
TRACKERS = (Op.PEAK, Op.TIME_OF_PEAK, Op.INTEGRAL, Op.FIRST_TIME)
COUNTED = (Op.SPECIES, Op.FIRINGS, Op.INCIDENCE)  # what jumps when a reaction fires
HISTORY = (Op.FIRINGS, Op.INCIDENCE, *TRACKERS)
