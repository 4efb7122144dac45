"""What this processor is. numba's NUMBA_CPU_NAME and NUMBA_CPU_FEATURES override it."""

import functools
import os
import platform
import sys
from pathlib import Path

import llvmlite.binding as llvm


@functools.cache
def target() -> tuple[str, str]:
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = "" if name == "generic" else llvm.get_host_cpu_features().flatten()
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


def vector_bits() -> int:
    features = target()[1].split(",")
    return 512 if "+avx512f" in features else 256 if "+avx2" in features else 128


@functools.cache
def description() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8", errors="replace").splitlines() if info.exists() else []
    names = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return f"{next(names, platform.processor() or platform.machine())}, {vector_bits()}-bit vectors"


# Code finds its constants by 32-bit offsets. JITLink keeps the two together; LLVM's older linker may put them over
# 2 GB apart in a crowded address space, and then aborts. Windows has only the older one, so it needs 64-bit addresses.
JITLINK = sys.platform != "win32"


@functools.cache
def target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    name, features = target()
    machine = llvm.Target.from_triple(llvm.get_process_triple())
    # "jitdefault" is the large model too. Only under that name does llvmlite make ELF objects on Windows, and LLVM's
    # loader of Windows' own objects can abort the process at random (llvm-project#55386).
    model = "small" if JITLINK else "jitdefault"
    return machine.create_target_machine(name, features, opt=3, reloc="pic", codemodel=model, jit=True)
