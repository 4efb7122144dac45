"""What the CUDA kernels need, from the compiler and the host emulator. No GPU is used, so nothing here is a time.

python benchmarks/kernel_resources.py
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import gpusim
from gpusim._cuda.backend import CudaBackend, Layout, plan_layout
from gpusim._cuda.devices import Device, resident_threads
from gpusim._cuda.source import OPTIONS, kernel_source
from gpusim._ensemble.job import make_job
from gpusim._ensemble.options import Setup
from gpusim._program.methods import METHODS

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.toml"))
ARCHITECTURES = (75, 80, 90, 120)
_SM_80 = Device(0, "sm_80", (8, 0), 0, 108, 2048, 65536, 164 * 1024, 163 * 1024, 2, False, "", 0)


def source_of(name: str, method: str, precision: str = "double") -> tuple[str, Layout]:
    model = gpusim.load(ROOT / "examples" / f"{name}.toml")
    quantities, dt = {species: species for species in model.species}, None if METHODS[method].is_exact else 0.1
    job = make_job(model, quantities, [1], method, dt, Setup(seed=1, precision=precision))
    program = job.program(CudaBackend(None, []))
    layout = plan_layout(program, _SM_80.shared_per_block)
    return kernel_source(program.code, layout.team), layout


def compiled(source: str, architecture: int, *extra: str) -> tuple[bytes, str]:
    """Return the machine code and the compiler's log. CuPy adds -ftz=true to every compilation."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    options = [*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v", "--no-cache", *extra]
    try:
        nvrtc.compileProgram(program, options)
        return nvrtc.getCUBIN(program) + b"\0", nvrtc.getProgramLog(program)  # CuPy drops the last byte
    except nvrtc.NVRTCError:
        raise RuntimeError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


def resources(source: str, architecture: int) -> dict[str, int]:
    log = compiled(source, architecture)[1]
    return {
        "registers": int(re.findall(r"Used (\d+) registers", log)[0]),
        "spilled": sum(map(int, re.findall(r"(\d+) bytes spill stores", log))),
        "shared": sum(map(int, re.findall(r"(\d+) bytes smem", log))),
    }


def disassembler() -> Path | None:
    return next((tool for folder in sys.path for tool in Path(folder).glob("nvidia/*/bin/nvdisasm")), None)


def step_loop(source: str) -> dict[str, list[str]]:
    """The sm_80 opcodes of a binomial kernel's step loop, and of each function that the kernel calls."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(compiled(source, 80, "-lineinfo")[0])
        listing = subprocess.check_output([disassembler(), "--print-code", "--print-line-info-inline", path], text=True)
    lines = (ROOT / "kernels" / "steps.cu").read_text().splitlines()
    first, last = (next(k for k, line in enumerate(lines, 1) if mark in line) for mark in ("do {", "} while"))
    parts: dict[str, list[str]] = {}
    function, inside = None, False
    for line in listing.splitlines():
        if label := re.match(r"\$\w*?\$(?:_Z\d+([a-z_]+?)[dfiy]+|(\w+)):", line):
            function = label[1] or label[2].strip("_")
        elif "//## File" in line:  # the last of a run of these names the line of the kernel itself
            place = re.findall(r'"[^"]*?([\w.]+)", line (\d+)', line)[-1]
            inside = place[0] == "steps.cu" and first <= int(place[1]) <= last
        elif (found := re.match(r"\s+/\*\w+\*/\s+(?:@!?\w+ )?([\w.]+)", line)) and (function or inside):
            parts.setdefault(function or "step loop", []).append(found[1])
    return parts


def active_lanes(name: str, time: float, dt: float) -> list[float | None]:
    """The share of a warp's lanes at work in inversion's loop, in rejection's, and in rejection's full test."""
    sys.path.insert(0, str(ROOT / "tests"))
    import emulator

    with emulator.installed(emulator.Cupy()) as cupy:
        model = gpusim.load(ROOT / "examples" / f"{name}.toml")
        gpusim.simulate(model, [time], 64, method="binomial", dt=dt, seed=1, backend="cuda", progress=False)
        made = [function for function in cupy.functions if function.name == "steps"][-1].library.tallies()[:6]
    return [rounds / held if held else None for rounds, held in zip(made[::2], made[1::2], strict=True)]


def main() -> None:
    names = ", ".join(f"sm_{number}" for number in ARCHITECTURES)
    print(f"| model | method | lanes a path | registers ({names}) | spilled | shared bytes | occupancy on sm_80 |")
    print("| --- " * 7 + "|")
    for name in EXAMPLES:
        for method in METHODS:
            source, layout = source_of(name, method)
            found = {number: resources(source, number) for number in ARCHITECTURES}
            shared = found[80]["shared"] + layout.shared
            threads = resident_threads(_SM_80, found[80]["registers"], layout.block, shared)
            registers = ", ".join(str(facts["registers"]) for facts in found.values())
            spilled = max(facts["spilled"] for facts in found.values())
            share = threads / _SM_80.threads_per_multiprocessor
            print(f"| {name} | {method} | {layout.team} | {registers} | {spilled} | {shared} | {share:.0%} |")

    print("\nInstructions of the binomial kernel for SIS, on sm_80:")
    for precision in ("double", "single"):
        parts = step_loop(source_of("sis", "binomial", precision)[0])
        print(
            f"  {precision}: "
            + ", ".join(f"{part} {len(opcodes)}" for part, opcodes in parts.items() if "cuda_" not in part)
        )

    print("\nActive lanes in inversion, rejection and its full test, in the emulator:")
    for name, time, dt in (("sis", 20, 0.01), ("sir", 200, 0.25), ("seir_lattice", 7.5, 0.01)):
        shares = ("unused" if share is None else f"{share:.0%}" for share in active_lanes(name, time, dt))
        print(f"  {name}: {', '.join(shares)}")


if __name__ == "__main__":
    main()
