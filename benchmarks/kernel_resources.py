"""What the CUDA kernels need, by the compiler's word. No GPU is used, so nothing here is a time.

python benchmarks/kernel_resources.py
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import gpusim
from gpusim._cli.workloads import model_named
from gpusim._cuda.backend import CudaBackend
from gpusim._cuda.devices import Device, resident_threads
from gpusim._cuda.layout import BLOCK, Layout
from gpusim._cuda.source import OPTIONS, kernel_source
from gpusim._ensemble.job import make_job
from gpusim._ensemble.options import Setup
from gpusim._program.methods import METHODS

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.toml"))
ARCHITECTURES = (75, 80, 90, 120)
A100 = Device(0, "A100", (8, 0), 0, 108, 2048, 65536, 164 * 1024, 163 * 1024, 2, False, "", 0)


def kernel_of(model: gpusim.Model, method: str, precision: str = "double", paths: int = 10**6) -> tuple[str, Layout]:
    """The source and the layout that an A100 would get."""
    quantities, dt = {species: species for species in model.species}, None if METHODS[method].is_exact else 0.1
    job, backend = (
        make_job(model, quantities, [1], method, dt, Setup(seed=1, precision=precision)),
        CudaBackend(None, [A100]),
    )
    program = job.but(paths=paths).program(backend)
    layout = backend.layout(program, A100)
    return kernel_source(program.code, layout), layout


def source_of(name: str, method: str, precision: str = "double") -> tuple[str, Layout]:
    return kernel_of(model_named(name), method, precision)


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


def occupancy(found: dict[str, int], layout: Layout) -> float:
    threads = resident_threads(A100, found["registers"], BLOCK, found["shared"] + layout.shared)
    return threads / A100.threads_per_multiprocessor


def disassembler() -> Path | None:
    return next((tool for folder in sys.path for tool in Path(folder).glob("nvidia/*/bin/nvdisasm")), None)


def listing_of(source: str) -> str:
    """The machine code for sm_80."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(compiled(source, 80, "-lineinfo")[0])
        return subprocess.check_output([disassembler(), "--print-code", "--print-line-info-inline", path], text=True)


def step_loop(source: str) -> dict[str, list[str]]:
    """The opcodes of a binomial kernel's step loop, and of each function that the kernel calls."""
    lines = (ROOT / "kernels" / "steps.cu").read_text().splitlines()
    first, last = (next(k for k, line in enumerate(lines, 1) if mark in line) for mark in ("do {", "} while"))
    parts: dict[str, list[str]] = {}
    function, inside, in_a_run = None, False, False
    for line in listing_of(source).splitlines():
        if label := re.match(r"\$\w*?\$(?:_Z\d+([a-z_]+?)[dfiy]+|(\w+)):", line):
            function = label[1] or label[2].strip("_")
        elif "//## File" in line:  # a run of these names an instruction's line, and those that it was inlined at
            places = re.findall(r'"[^"]*?([\w.]+)", line (\d+)', line)
            inside = (inside and in_a_run) or any(x == "steps.cu" and first <= int(at) <= last for x, at in places)
        elif (found := re.match(r"\s+/\*\w+\*/\s+(?:@!?\w+ )?([\w.]+)", line)) and (function or inside):
            parts.setdefault(function or "step loop", []).append(found[1])
        in_a_run = "//## File" in line
    return parts


def main() -> None:
    names = ", ".join(f"sm_{number}" for number in ARCHITECTURES)
    print(f"| model | method | kernel | registers ({names}) | spilled | shared bytes | occupancy on an A100 |")
    print("| --- " * 7 + "|")
    for name in [*EXAMPLES, "300 reactions"]:
        for method in [key for key, method in METHODS.items() if name in EXAMPLES or method.reads_tables]:
            for source, layout in dict(kernel_of(model_named(name), method, paths=n) for n in (10**6, 10)).items():
                found = {number: resources(source, number) for number in ARCHITECTURES}
                registers = ", ".join(str(facts["registers"]) for facts in found.values())
                spilled, shared = max(facts["spilled"] for facts in found.values()), found[80]["shared"] + layout.shared
                share = occupancy(found[80], layout)
                print(
                    f"| {name} | {method} | {layout.kernel} | {registers} | {spilled} | {shared} | {share:.0%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
