"""The frame: the one argument of every compiled function, a record of 8-byte fields that describes a batch in progress.

It begins with the fields that the driver and every model's routines need. A `Loop` adds its own after those. A block of
`lanes` paths runs at a time, and row r of a space holds lane l at r × lanes + l.
"""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from llvmlite import ir

from ..._program.code import Code
from ..simd.lanes import DOUBLE, FLOAT, INT, INT32, Column, Value, shaped

ADDRESS, VOID = ir.IntType(8).as_pointer(), ir.VoidType()
ROUTINES = ("start", "arrive", "output", "depart", "step", "watch", "drift", "gauge")  # called by number
Apart = TypeVar("Apart", bound=Hashable)


class Field(NamedTuple):
    """The caller must give a "number" or a "table". "working" numbers start at 0, and "lanes" are read as vectors."""

    shape: str
    element: str  # long, int, double, float, or real for the run's precision


def declared(text: str) -> dict[str, Field]:
    """Each line is a shape, an element and the names of such fields, or else a comment."""
    lines = [line.split() for line in text.splitlines() if line.strip() and "#" not in line]
    return {name: Field(shape, element) for shape, element, *names in lines for name in names}


COMMON_FIELDS = declared("""
    # The program's data, as in `kernels/batch.cuh`.
    table   double times scheduled constants weights listed lookups mesh link_shares
    table   real   real_constants real_weights
    table   int    slots entries weight_firsts weight_lasts weight_bases weight_columns
    table   int    link_starts link_targets
    number  long   cells stops schedules counts_row counts limit tilt room last_edge
    number  double tilt_from
    # The batch. The driver copies so many `columns` of each output to `results`.
    number  long   seed start count batch_lanes parameters columns is_exact
    table   double batch_varied results
    table   long   cancelled
    # The addresses of the model's routines, and of the loop that takes a block through a segment.
    number  long   routine advance
    # The lanes and stops to run. Paths that are to rest between calls do so in `kept`, as [row][lane].
    working long   first_lane end_lane first_stop last_stop kept kept_reals kept_wides
    # The block in progress. Only lanes below `live` still matter.
    number  long   lanes
    working long   live segment key
    lanes   real   real
    lanes   double wide out varied
    lanes   long   streams
    # What comes back.
    working long   fault_lane fault_code fault_cell
    working double fault_value fault_time events
""")


class FrameKind(NamedTuple):
    precision: str
    width: int
    fields: tuple[tuple[str, Field], ...]


class Frame:
    """A frame as printed code sees it. Its fields are attributes."""

    def __init__(self, builder: ir.IRBuilder, pointer: ir.Value, kind: FrameKind, code: Code | None = None) -> None:
        self.builder, self.raw, self.kind, self._code = builder, pointer, kind, code
        self.real_element = DOUBLE if kind.precision == "double" else FLOAT
        self.width = Value(builder, INT(kind.width))
        self._fields = {name: (index, field) for index, (name, field) in enumerate(kind.fields)}
        self._apart: dict[Hashable, ir.Function] = {}

    @property
    def code(self) -> Code:
        assert self._code is not None, "What numba compiles serves every model, and so must call a model's routines."
        return self._code

    def call_apart(self, write: Callable[["Frame", Apart], None], part: Apart) -> None:
        """Print into a function of its own, so that none grows large, and a part that recurs is compiled once."""
        if (write, part) not in self._apart:
            module = self.builder.module
            name = module.get_unique_name("part")
            self._apart[write, part] = new_function(module, name, self.kind, self.code, lambda f: write(f, part), [])
        self.builder.call(self._apart[write, part], [self.raw])

    def draw_apart(self, sampler: Callable[..., Value], *arguments: Value) -> Value:
        """A sampler is long, so all its calls share one copy. It gives a double for each lane."""
        module, width = self.builder.module, max(argument.width for argument in arguments)
        name, kind = f"drawn_{sampler.__name__}_{width}", shaped(DOUBLE, width)
        if name not in module.globals:
            new_function(module, name, self.kind, self.code, sampler, [kind] * len(arguments), kind)
        raw = [argument.to(DOUBLE).spread(width).raw for argument in arguments]
        return Value(self.builder, self.builder.call(module.globals[name], [self.raw, *raw]))

    def slot(self, name: str) -> Column:
        if name not in self._fields:
            raise AttributeError(f"The frame has no field {name!r}. Add it to the loop's `fields`.")
        index, (shape, element) = self._fields[name]
        is_double = element == "double" and shape in ("number", "working")
        return Column(self.builder, self.raw, DOUBLE if is_double else INT, 1) + index

    def __getattr__(self, name: str) -> Any:
        """A printed function reads each field that cannot change just once, as it begins."""
        if self._code is None or name not in self._fields or self._fields[name][1].shape == "working":
            return self._load(name)
        with self.builder.goto_entry_block():
            setattr(self, name, self._load(name))
        return getattr(self, name)

    if TYPE_CHECKING:

        def __setattr__(self, name: str, value: object) -> None:
            """Under numba, this sets a working field."""

    def _load(self, name: str) -> Value | Column:
        slot, (shape, element) = self.slot(name), self._fields[name][1]
        if shape in ("number", "working"):
            return slot[0]
        kind = {"double": DOUBLE, "real": self.real_element, "float": FLOAT, "int": INT32, "long": INT}[element]
        pointer = self.builder.load(self.builder.bitcast(slot.raw, ADDRESS.as_pointer()))
        return Column(self.builder, pointer, kind, self.kind.width if shape == "lanes" else 1)


def new_function(
    module: ir.Module,
    name: str,
    kind: FrameKind,
    code: Code,
    write: Callable[..., Value | None],
    arguments: list[ir.Type],
    result: ir.Type = VOID,
) -> ir.Function:
    """It takes a frame before the other arguments."""
    made = ir.Function(module, ir.FunctionType(result, [ADDRESS, *arguments]), name)
    made.linkage = "internal"
    made.attributes.add("nounwind")
    made.attributes.add("noinline")
    entry, body = made.append_basic_block("entry"), made.append_basic_block("body")
    ir.IRBuilder(entry).branch(body)  # the entry holds the stack space
    builder = ir.IRBuilder(body)
    value = write(Frame(builder, made.args[0], kind, code), *(Value(builder, raw) for raw in made.args[1:]))
    if value is None:
        builder.ret_void()
    else:
        builder.ret(value.raw)
    return made
