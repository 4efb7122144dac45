"""A loop is how this back end runs an algorithm: its compiled parts, the fields that they read, and their buffers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from .._program.code import Algorithm
from .._program.program import Data, Program
from .jit.frame import Field
from .jit.parts import Part
from .processor import vector_bits

BLOCK = 128  # lanes; a small model's block stays in the first-level cache
_ARRAY_ROWS = 1024  # with so many, a block takes a megabyte, which is about the second-level cache


class Loop(ABC):
    algorithm: Algorithm
    fields: Mapping[str, Field]  # `COMMON_FIELDS`, and then its own
    is_vectorised = True  # or else it runs one path at a time

    @abstractmethod
    def parts(self, program: Program) -> Mapping[str, Part | None]:
        """By the field that gets each one's address. `advance` takes the block's live paths to the next stop."""

    def width(self, precision: str) -> int:
        """Two registers' worth, so that one's latency hides behind the other's work."""
        return 2 * vector_bits() // (64 if precision == "double" else 32) if self.is_vectorised else 1

    def longest_block(self, program: Program) -> int:
        """In lanes, a multiple of the width."""
        return self.width(program.code.precision)

    def buffers(self, program: Program, lanes: int) -> dict[str, int]:
        """The elements of each buffer among its own fields, for a block of so many lanes."""
        return {}

    def data(self, program: Program) -> Data:
        """Its other fields that the program does not have."""
        return {}

    def cached_block(self, program: Program, factor: int) -> int:
        """So many times the lanes whose rows fit the first-level cache."""
        code, width = program.code, self.width(program.code.precision)
        wanted = BLOCK * factor * (2 if code.precision == "single" else 1)
        size = max(program.settings["cells"], code.single_rows["real"] // BLOCK, program.array_rows // _ARRAY_ROWS)
        return width * max(1, wanted // (width * size))
