"""Assembles a kernel's source as one text, so that CuPy's disk cache sees a change in any part of it."""

import functools
import re
from pathlib import Path

from .._program.code import Code
from .printer import print_model, print_sizes

_PACKAGE = Path(__file__).resolve().parents[1]
KERNELS = (
    _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
)  # installed, or a checkout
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


def kernel_source(code: Code, team: int) -> str:
    """The kernel in it has the name of the code's engine."""
    return _expand(
        f"{code.engine}.cu", {"model_sizes.cuh": print_sizes(code, team), "model.cuh": print_model(code)}, set()
    )
