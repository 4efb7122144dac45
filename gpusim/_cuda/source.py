"""Assembles a kernel's source as one text, so that CuPy's disk cache sees a change in any part of it."""

import functools
import re

from .._files import shipped_folder
from .._program import code as rows
from .._program import sampling
from .._program.code import Code
from .._program.exact import factor_tree
from .._program.exact.graph import EVERYWHERE, LOCAL
from .layout import BLOCK, MOST_TILES, Layout, in_registers
from .printer import print_model
from .split_printer import print_split_model

KERNELS = shipped_folder("kernels")
# Without fused multiply-adds, a rate rounds as it does on the CPU, and the two back ends can check each other.
OPTIONS = ("--std=c++17", "--fmad=false")


def _expand(name: str, generated: dict[str, str], seen: set[str]) -> str:
    if name in seen:
        return ""
    seen.add(name)
    text = generated[name] if name in generated else (KERNELS / name).read_text(encoding="utf-8")
    lines = [f'#line 1 "{name}"']
    for number, line in enumerate(text.splitlines(), 1):
        if included := re.fullmatch(r'#include "(.+)"', line):
            line = f'{_expand(included[1], generated, seen)}\n#line {number + 1} "{name}"'
        lines.append("" if line == "#pragma once" else line)
    return "\n".join(lines) + "\n"


@functools.cache
def moments_source() -> str:
    return _expand("moments.cu", {}, set())


def _fewest_blocks(code: Code) -> int:
    """Hold a tiny model's kernel to 64 registers, so that eight blocks fit on a multiprocessor."""
    own = {space: code.single_rows[space] - fixed for space, fixed in rows.FIXED_ROWS.items()}
    is_tiny = (
        in_registers(code)
        and not code.is_weighed
        and own["real"] <= (12 if not code.is_exact else 6)
        and not own["wide"]
    )
    return 8 if is_tiny else 1


def _print_sizes(code: Code, layout: Layout) -> str:
    """`model_sizes.cuh`: the precision, the layout, and the constants that the back ends share."""
    flags = {
        "SINGLE": code.precision == "single",
        "EXACT": code.is_exact,
        "WATCHED": len(code.routines["arrive"]) > 1,
        "SPLIT": code.split,
        "IN_SHARED": layout.shared > 0,
    }
    whole = {
        "BLOCK": BLOCK,
        "MOST_TILES": MOST_TILES,
        "MIN_BLOCKS": _fewest_blocks(code),
        "TEAM": layout.team if layout.has_teams else 0,
        "REAL_ROWS": code.single_rows["real"],
        "WIDE_ROWS": code.single_rows["wide"],
        "KEPT_ROWS": code.kept_rows,
        "FIXED_REAL_ROWS": rows.FIXED_ROWS["real"],
        "FIXED_WIDE_ROWS": rows.FIXED_ROWS["wide"],
        "EXCHANGED_ROWS": code.exchanged_rows,
        "LOCAL": LOCAL,
        "EVERYWHERE": EVERYWHERE,
        "INVERSION_TERMS": sampling.INVERSION_TERMS,
        "PATIENCE": factor_tree.PATIENCE,
    }
    fixed_rows = ("NOW", "CLOCK", "EVENTS", "NEXT_SWITCH", "TOTAL", "TARGET", "CHANGED")
    whole |= {name: getattr(rows, name).position for name in fixed_rows}
    whole |= {name: getattr(rows, name) for name in ("TOO_MANY_EVENTS", "EXPLOSION", "EXPLOSION_EVENTS", "MOST_TERMS")}
    cut_offs = ("INVERSION_BELOW", "FAIR_UP_TO", "QUARTERS_UP_TO", "FLIP_ABOVE", "SHORTEST_CLOCK", "LARGEST_SHAPE")
    reciprocals = ", ".join(f"real(1.0 / {k + 1})" for k in range(sampling.INVERSION_TERMS))
    lines = [
        f"#define IN_REGISTERS {in_registers(code):d}",
        f"#define FILTER {code.is_weighed:d}",
        f"#define RECIPROCALS_FROM_1 {reciprocals}",
        f"typedef {'float' if code.precision == 'single' else 'double'} real;",
        *(f"constexpr bool {name} = {value:d};" for name, value in flags.items()),
        *(f"constexpr int {name} = {value};" for name, value in whole.items()),
        *(f"constexpr double {name} = {getattr(sampling, name)!r};" for name in cut_offs),
        f"constexpr double HEADROOM = {factor_tree.HEADROOM}, MAX_COUNT = {rows.MAX_COUNT[code.precision]};",
        f"constexpr double POISSON_TRIALS = {rows.POISSON_TRIALS[code.precision]};",
        *(f"constexpr word {name} = {getattr(sampling, name):#x}ULL;" for name in ("GOLDEN_GAMMA", "MIX_1", "MIX_2")),
    ]
    return "\n".join(lines) + "\n"


def kernel_source(code: Code, layout: Layout) -> str:
    """The kernel in it has the name `layout.kernel`."""
    model = print_split_model(code) if code.split else print_model(code)
    if code.arrays:
        model = f'#include "waits.cuh"\n{model}'
    if "drawn_" in model:
        model = f'#include "draws.cuh"\n{model}'
    generated = {"model_sizes.cuh": _print_sizes(code, layout), "model.cuh": model}
    if not code.is_weighed:
        generated |= {"filter_fields.cuh": "struct FilterFields {};", "filter.cuh": ""}
    return _expand(f"{layout.kernel}.cu", generated, set())
