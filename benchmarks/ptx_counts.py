"""The instructions that a warp issues for one binomial step of SIS, by running NVRTC's PTX on the emulator.

python benchmarks/ptx_counts.py

It uses released names alone, so the interpreter of another release can run it too, given CuPy and filelock.
"""

import collections
import sys
from pathlib import Path

import gpusim

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
_ARITHMETIC = {"add", "sub", "mul", "fma", "div", "rcp", "sqrt", "rsqrt", "neg", "abs", "min", "max", "setp", "cvt"}


def sis_step() -> collections.Counter[str]:
    """By opcode, averaged over the 2,000 steps to t = 20."""
    import emulator

    model = gpusim.load(ROOT / "examples" / "sis.toml")
    with emulator.installed(emulator.Cupy(counting=True)) as cupy:
        options = {"method": "binomial", "dt": 0.01, "seed": 1, "backend": "cuda", "progress": False}
        gpusim.simulate(model, [0.01], 32, **options)
        kernels = [function for function in cupy.functions if function.name == "steps"]
        before = sum((kernel.issued() for kernel in kernels), collections.Counter())
        gpusim.simulate(model, [20], 32, **options)
        issued = sum((kernel.issued() for kernel in kernels), collections.Counter()) - before
    return collections.Counter({opcode: count / 2000 for opcode, count in issued.items()})


def in_double_precision(counts: collections.Counter[str]) -> float:
    """Arithmetic, comparisons and conversions. Moves and loads do not use the double-precision units."""
    return sum(count for opcode, count in counts.items() if "f64" in opcode and opcode.split(".")[0] in _ARITHMETIC)


if __name__ == "__main__":
    found = sis_step()
    print(f"{gpusim.__version__}: {found.total():.0f} instructions, {in_double_precision(found):.0f} of them double")
