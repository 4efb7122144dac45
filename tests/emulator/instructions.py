"""One PTX instruction as one C++ statement, by the PTX manual. What is not listed is an error, never a guess."""

import re

_SPECIAL_REGISTERS = {"%tid.x": "threadIdx.x", "%ctaid.x": "blockIdx.x", "%ntid.x": "blockDim.x"}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_RELATIONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_TO_WHOLE = {"rmi": "floor", "rzi": "trunc", "rni": "nearbyint", "rpi": "ceil"}
_ROUNDING_MODES = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
_FOR_ALL = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}"}
_FOR_FLOATS = _FOR_ALL | {
    "fma": "fma({}, {}, {})",
    "abs": "fabs({})",
    "min": "fmin({}, {})",
    "max": "fmax({}, {})",
    "sqrt": "sqrt({})",
    "rsqrt": "1 / sqrt({})",
    "rcp": "1 / {}",
    "ex2": "exp2({})",
    "lg2": "log2({})",
    "copysign": "copysign({1}, {0})",
}
_FOR_INTEGERS = _FOR_ALL | {
    "mad": "{} * {} + {}",
    "rem": "{} % {}",
    "abs": "llabs({})",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "and": "{} & {}",
    "or": "{} | {}",
    "xor": "{} ^ {}",
    "not": "~{}",
    "brev": "reversed({})",
    "popc": "__builtin_popcountll({})",
    "clz": "leading_zeros({})",
}
_EXACT_FORMS = {
    "not.pred": "!{}",
    "rcp.approx.ftz.f64": "rough_reciprocal({})",
    "rsqrt.approx.ftz.f64": "rough_root({})",
    "bfind.shiftamt.u32": "{0} ? leading_zeros({0}) : -1",
    "shf.l.wrap.b32": "(u64({1}) << 32 | {0}) << ({2} & 31) >> 32",
    "shf.r.wrap.b32": "(u64({1}) << 32 | {0}) >> ({2} & 31)",
    "bfi.b32": "with_field({}, {}, {}, {})",
    "bfi.b64": "with_field({}, {}, {}, {})",
}


def name_of(symbol):
    return re.sub(r"[%$]", "_", symbol)


def _cpp_type(kind):
    return "bool" if kind == "pred" else kind.replace("b", "u")


def _elements(operand):
    return [part.strip() for part in operand.strip("{}").split(",")]


class Instruction:
    """Such as `@%p1 add.rn.f64 %fd3, %fd1, %fd2`. The opcode's last part is its type, and the first operand is set."""

    def __init__(self, text, shared_offsets):
        self.guard, self.opcode, self.rest = re.fullmatch(r"(?:@(\S+) )?(\S+) ?(.*)", text).groups()
        self.operation, *self.modifiers = self.opcode.split(".")
        self.kind = self.modifiers[-1] if self.modifiers else ""
        self.bits = int(self.kind[1:]) if self.kind[1:].isdigit() else 1
        self.operands = [part.strip() for part in re.findall(r"\s*(\{.*?\}|[^,]+),?", self.rest)]
        self.shared_offsets = shared_offsets

    def in_cpp(self):
        statement = getattr(self, f"_{self.operation}", self._arithmetic)()
        return f"if ({self.word(self.guard)}) {{ {statement} }}" if self.guard else statement

    def word(self, operand):
        if re.fullmatch(r"0[dDfF][0-9A-Fa-f]{8,16}", operand):
            return f"0x{operand[2:]}ULL"
        if re.fullmatch(r"-?(0x[0-9a-fA-F]+|\d+)U?", operand):
            return f"{int(operand.rstrip('U'), 0) % 2**64}ULL"
        if operand.startswith("!"):
            return f"!{name_of(operand[1:])}"
        if operand in self.shared_offsets:
            return str(self.shared_offsets[operand])
        return f"u64({_SPECIAL_REGISTERS.get(operand, name_of(operand))})"

    def _flushed(self, value, kind):
        return f"flushed({value})" if kind == "f32" and "ftz" in self.modifiers else value

    def read(self, operand, kind=None):
        kind = kind or self.kind
        if kind.startswith("f"):
            return self._flushed(f"as_{kind}({self.word(operand)})", kind)
        return f"{_cpp_type(kind)}({self.word(operand)})"

    def write(self, value, kind=None, operand=None):
        kind = kind or self.kind
        value = self._flushed(f"{_cpp_type(kind)}({value})", kind)
        return f"{name_of(operand or self.operands[0])} = {'bits_of' if kind.startswith('f') else 'u64'}({value});"

    @property
    def inputs(self):
        return [self.read(operand) for operand in self.operands[1:]]

    def memory(self, operand, index=0, kind=None):
        base, _, offset = operand.strip("[]").partition("+")
        address = f"{self.word(base)} + {int(offset or 0) + index * self.bits // 8}"
        return f"at<{kind or f'u{self.bits}'}>({f'in_shared({address})' if 'shared' in self.modifiers else address})"

    # Control.

    def _ret(self):
        return "return;"

    def _bra(self):
        return f"goto {name_of(self.operands[0])};"

    def _call(self):
        result, function, arguments = re.fullmatch(r"(?:\((\w+)\) ?, ?)?([\w$]+) ?, ?\((.*)\) ?", self.rest).groups()
        places = [result or "nullptr", *filter(None, _elements(arguments))]
        return f"{name_of(function)}({', '.join(f'(u8*){place}' for place in places)});"

    # Memory and moves.

    def _ld(self):
        kind = self.kind if self.kind.startswith("s") else None
        targets = enumerate(_elements(self.operands[0]))
        return " ".join(f"{name_of(target)} = {self.memory(self.operands[1], k, kind)};" for k, target in targets)

    def _st(self):
        sources = enumerate(_elements(self.operands[1]))
        return " ".join(f"{self.memory(self.operands[0], k)} = {self.word(source)};" for k, source in sources)

    def _atom(self):
        """Fibres never run at once, so any update is atomic."""
        new = _FOR_INTEGERS[self.modifiers[-2]].format("old", self.read(self.operands[2]))
        place = self.memory(self.operands[1], kind=_cpp_type(self.kind))
        return f"{{ const auto old = {place}; {place} = {new}; {self.write('old')} }}"

    def _mov(self):
        (target, source), half = self.operands, self.bits // 2
        if target.startswith("{"):
            parts = [(k, part) for k, part in enumerate(_elements(target)) if part != "_"]
            return " ".join(self.write(f"{self.word(source)} >> {k * half}", f"u{half}", part) for k, part in parts)
        if source.startswith("{"):
            low, high = (self.read(part, f"u{half}") for part in _elements(source))
            return self.write(f"{low} | u64({high}) << {half}", "u64")
        return self.write(self.word(source), "pred" if self.kind == "pred" else "u64")

    def _cvta(self):
        """Between a generic address and one in a space. Only shared memory has addresses of its own."""
        shift = f" {'-' if 'to' in self.modifiers else '+'} in_shared(0)" if "shared" in self.modifiers else ""
        return self.write(self.word(self.operands[1]) + shift)

    def _selp(self):
        chosen, other, condition = map(self.word, self.operands[1:])
        return self.write(f"{condition} ? {chosen} : {other}", "u64")

    # The warp.

    def _bar(self):
        if self.opcode == "bar.sync":
            return "__syncthreads();"
        if self.opcode == "bar.red.or.pred":
            return self.write(f"__syncthreads_or({self.word(self.operands[2])})")
        assert self.opcode == "bar.warp.sync"
        return f"__syncwarp({self.word(self.operands[0])});"

    def _vote(self):
        return self.write(f"__{self.modifiers[1]}_sync({self.word(self.operands[2])}, {self.word(self.operands[1])})")

    def _shfl(self):
        target, _, validity = self.operands[0].partition("|")
        upwards = {"up": "true", "idx": "false"}[self.modifiers[1]]
        value = f"shuffled({upwards}, {', '.join(self.inputs)}, {name_of(validity) or 'unused'})"
        return f"{{ u64 unused; {self.write(value, operand=target)} }}"

    # Arithmetic.

    def _cvt(self):
        assert not _ROUNDING_MODES.keys() & self.modifiers, self.opcode
        target, (value,) = self.modifiers[-2], self.inputs
        for modifier in _TO_WHOLE.keys() & self.modifiers:
            value = f"{_TO_WHOLE[modifier]}({value})"
        if "sat" in self.modifiers:
            assert target.startswith("f"), self.opcode
            value = f"{value} > 0 ? fmin({value}, 1) : 0"
        if self.kind.startswith("f") and not target.startswith("f"):
            value = f"saturated<{target}>({value})"
        return self.write(value, target)

    def _setp(self):
        """A relation that ends in u also holds where either side is NaN, and the others then fail."""
        (a, b), relation = self.inputs, self.modifiers[0]
        is_nan = f"__builtin_isunordered({a}, {b})" if self.kind.startswith("f") else "false"
        if relation in ("nan", "num"):
            return self.write(is_nan if relation == "nan" else f"!{is_nan}", "pred")
        holds = f"{a} {_RELATIONS[relation[:2]]} {b}"
        return self.write(f"{is_nan} || {holds}" if relation.endswith("u") else f"!{is_nan} && {holds}", "pred")

    def _shl(self):
        return self.write(f"shifted_left({self.inputs[0]}, {self.read(self.operands[2], 'u32')})")

    def _shr(self):
        return self.write(f"shifted_right({self.inputs[0]}, {self.read(self.operands[2], 'u32')})")

    def _carrying(self):
        unsigned = f"u{self.bits}"
        terms = [f"u128({self.read(operand, unsigned)})" for operand in self.operands[1:]]
        if self.operation.startswith("mad"):
            assert self.kind == unsigned, self.opcode
            terms = [f"u128({unsigned}({terms[0]} * {terms[1]} >> {self.bits * ('hi' in self.modifiers)}))", terms[2]]
        if self.operation.endswith("c"):
            terms.append("carry")
        total = (" - " if self.operation.startswith("sub") else " + ").join(terms)
        return self.write(f"with_carry<{unsigned}>({total}, {int('cc' in self.modifiers)})")

    def _long_product(self):
        double = f"{self.kind[0]}{2 * self.bits}"
        product = f"{double}({self.inputs[0]}) * {self.inputs[1]}"
        kind, value = (double, product) if "wide" in self.modifiers else (self.kind, f"({product} >> {self.bits})")
        return self.write(f"{value} + {self.read(self.operands[3], kind)}" if self.operation == "mad" else value, kind)

    def _arithmetic(self):
        if self.opcode in _EXACT_FORMS:
            return self.write(_EXACT_FORMS[self.opcode].format(*self.inputs))
        if "cc" in self.modifiers or self.operation in ("addc", "subc", "madc"):
            return self._carrying()
        if "wide" in self.modifiers or "hi" in self.modifiers:
            return self._long_product()
        assert "sat" not in self.modifiers, self.opcode
        form = (_FOR_FLOATS if self.kind.startswith("f") else _FOR_INTEGERS)[self.operation]
        if mode := _ROUNDING_MODES.get(self.modifiers[0]):
            return self.write(f"ROUNDED({mode}, {form.format(*(f'pinned({value})' for value in self.inputs))})")
        return self.write(form.format(*self.inputs))
