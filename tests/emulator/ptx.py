"""Turns the PTX that NVRTC emits into C++ for the emulator's fibres.

g++ on the `.cu` files misses whatever NVRTC, its maths library and flushing to zero do. This runs those too. Each PTX
function becomes a C++ function, each register a 64-bit variable, and each instruction one statement: see
`instructions.py`. `ptx.h` has the helpers.
"""

import functools
import re

from .instructions import Instruction, name_of

_TOKEN = re.compile(
    r"""\s*(?:
        (?:\.visible\s+)?\.(?P<kind>func|entry)\s*(?:\([^)]*\))?\s*(?P<name>[\w$]+)\s*
            \((?P<parameters>[^)]*)\)\s*(?P<only_declared>;)?
      | (?P<brace>[{}])
      | (?P<label>[\w$]+):
      | (?P<statement>[^;]+);
    )""",
    re.VERBOSE,
)
_VARIABLE = re.compile(
    r"\.[bufs](?P<bits>\d+)\s+(?P<name>[\w$]+)(?:\[(?P<length>\d*)\])?(?:\s*=\s*(?P<first>.*))?$", re.S
)
_IGNORED = re.compile(r"//.*|\.(?:version|target|address_size|maxntid|minnctapersm|pragma).*")
_DYNAMIC_SHARED_FROM = 48 * 1024  # past any static variable


@functools.cache
def load_nvrtc():
    """Call this before the stand-in takes CuPy's name."""
    from cupy.cuda import nvrtc

    nvrtc.getVersion()
    return nvrtc


def compile_to_ptx(source, options):
    """With the options that CuPy adds."""
    nvrtc = load_nvrtc()
    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*options, "-ftz=true", "--device-as-default-execution-space", "-arch=compute_80"]
        )
        return nvrtc.getPTX(program).decode()
    except nvrtc.NVRTCError:
        raise Exception(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


class Translation:
    """`text` is the C++. `blocks` has the opcodes of each basic block; with `counting`, `issued(block)` counts them."""

    def __init__(self, ptx, counting):
        self.counting, self.lines, self.blocks = counting, [], [[]]
        self.shared_offsets, self.static_shared = {}, 0
        ptx = _IGNORED.sub("", ptx).partition(".section")[0]
        opens_function = False
        for token in _TOKEN.finditer(ptx):
            if token["kind"]:
                self._function(token)
                opens_function = not token["only_declared"]
            elif token["brace"]:
                self.lines.append(token["brace"])
                if opens_function:
                    self._new_block()
                opens_function = False
            elif token["label"]:
                self.lines.append(f"{name_of(token['label'])}:;")
                self._new_block()
            else:
                self._statement(" ".join(token["statement"].split()))
        self.text = "\n".join([f"static Issued issues[{len(self.blocks)}];", *self.lines, self._entry()])

    def _new_block(self):
        self.blocks.append([])
        if self.counting:
            self.lines.append(f"issues[{len(self.blocks) - 1}].count();")

    def _function(self, token):
        """Parameters and results are passed as the addresses of their bytes."""
        parameters = [_VARIABLE.search(text.strip()) for text in token["parameters"].split(",") if text.strip()]
        name = name_of(token["name"])
        if token["kind"] == "entry":
            self.kernel, self.argument_bytes, name = name, int(parameters[0]["length"]), f"{name}_body"
        listed = ", ".join(["u8* func_retval0", *(f"u8* {name_of(found['name'])}" for found in parameters)])
        self.lines.append(f"static void {name}({listed}){token['only_declared'] or ''}")

    def _entry(self):
        return f"""
            struct Argument {{ u8 bytes[{self.argument_bytes}]; }};
            void {self.kernel}(Argument given) {{
                alignas(16) Argument argument = given;
                {self.kernel}_body(nullptr, argument.bytes);
            }}
            extern "C" u64 issued(int block) {{ return issues[block].total; }}
        """

    def _statement(self, text):
        if text.startswith(".reg"):
            self.lines.append(f"u64 {', '.join(_registers(text))};")
        elif text.startswith("."):
            self._variable(text)
        else:
            instruction = Instruction(text, self.shared_offsets)
            self.blocks[-1].append(instruction.opcode)
            self.lines.append(instruction.in_cpp())
            if instruction.operation == "bra":
                self._new_block()

    def _variable(self, text):
        found = _VARIABLE.search(text)
        bits, length, first = int(found["bits"]), int(found["length"] or 1), found["first"]
        if ".shared" in text:
            self.shared_offsets[found["name"]] = _DYNAMIC_SHARED_FROM if ".extern" in text else self.static_shared
            self.static_shared += 16 * -(-bits * length // 128)
            return
        if first and not first.startswith("{"):
            first = f"{{u{bits}({re.sub('^0[dDfF]', '0x', first)})}}"
        storage = "static " if ".global" in text or ".const" in text else ""
        self.lines.append(f"alignas(16) {storage}u{bits} {name_of(found['name'])}[{length}]{first or ''};")


def _registers(declaration):
    """`%r<3>` stands for %r0, %r1 and %r2."""
    for text in declaration.split(None, 2)[2].split(","):
        stem, _, count = text.strip().rstrip(">").partition("<")
        yield from [name_of(f"{stem}{index}") for index in range(int(count))] if count else [name_of(stem)]
