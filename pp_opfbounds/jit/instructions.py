"""Typed values, and the LLVM instructions for arithmetic and memory. See https://llvm.org/docs/LangRef.html.

Pointers name what they point to, as in `double*`. Every LLVM reads that, whereas `ptr` needs llvmlite 0.45.
"""

import struct
from typing import NamedTuple

from pp_opfbounds.jit.blas import ROUTINES, Routine
from pp_opfbounds.jit.language import Kind, Several, Type, fields_of

_ENTRIES = {Kind.INTS: Kind.INT, Kind.FLOATS: Kind.REAL, Kind.LANES: Kind.REAL, Kind.COMPLEX_LANES: Kind.COMPLEX}
_NUMBERS = [Kind.INT, Kind.REAL, Kind.COMPLEX]
_ON_INTS = {"+": "add nsw", "-": "sub nsw", "*": "mul nsw", "//": "sdiv", "%": "srem", "&": "and", "|": "or"}
_ON_REALS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_INT_TESTS = {"<": "slt", "<=": "sle", ">": "sgt", ">=": "sge", "==": "eq", "!=": "ne"}
_REAL_TESTS = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "une"}

METADATA = """!0 = !{}
!1 = !{!"memory"}
!2 = !{!"integers", !1}
!3 = !{!"numbers", !1}
!4 = !{!2, !2, i64 0}
!5 = !{!3, !3, i64 0}
!6 = distinct !{}
!7 = distinct !{!7, !{!"llvm.loop.parallel_accesses", !6}, !{!"llvm.loop.vectorize.predicate.enable", i1 true}}"""
"""This tells LLVM that a record never changes (0), that no array holds both integers (4) and other numbers (5), and
that some accesses (6) do not tie the iterations of a loop (7) to each other."""
INDEPENDENT = ", !llvm.loop !7"


class Value(NamedTuple):
    """An LLVM register or constant, with its type in the kernel."""

    kind: Type
    name: str


class Instructions:
    """Collects the instructions of one function's body."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.lines: list[str] = []
        self.slots: list[str] = []
        """The function's `alloca` instructions, which must come first."""
        self._real = "double" if lanes == 1 else f"<{lanes} x double>"

    def type(self, kind: Type) -> str:
        """Return LLVM's name for a kernel's type."""
        mask = self._real.replace("double", "i1")
        plain = {Kind.NOTHING: "void", Kind.TRUTH: "i1", Kind.MASK: mask, Kind.INT: "i64", Kind.REAL: self._real}
        if kind in _ENTRIES:
            return f"{self._stored(kind)}*"
        return f"[2 x {self._real}]" if kind is Kind.COMPLEX else plain.get(kind, "i64*")

    def typed(self, value: Value) -> str:
        return f"{self.type(value.kind)} {value.name}"

    def emit(self, kind: Type, instruction: str) -> Value:
        """Append an instruction, and return its result."""
        name = f"%v{len(self.lines)}"
        self.lines.append(instruction if kind is Kind.NOTHING else f"{name} = {instruction}")
        return Value(kind, name)

    def slot(self, llvm_type: str) -> str:
        """Reserve room on the stack, and return its address."""
        self.slots.append(f"%s{len(self.slots)} = alloca {llvm_type}")
        return f"%s{len(self.slots) - 1}"

    def fetch(self, kind: Type, place: str, hint: str = "") -> Value:
        return self.emit(kind, f"load {self.type(kind)}, {self.type(kind)}* {place}{hint}")

    def put(self, value: Value, place: str) -> None:
        self.lines.append(f"store {self.typed(value)}, {self.type(value.kind)}* {place}")

    def cast(self, place: str, held: str, wanted: str) -> str:
        """Return an address that holds one LLVM type as a pointer to another."""
        return self.emit(Kind.INTS, f"bitcast {held}* {place} to {wanted}*").name

    def constant(self, number: complex) -> Value:
        if isinstance(number, int):
            return Value(Kind.TRUTH if isinstance(number, bool) else Kind.INT, str(int(number)))
        if isinstance(number, float):
            return self._in_all_lanes("0x" + struct.pack(">d", number).hex())
        return self.complex(self.constant(number.real), self.constant(number.imag))

    def _in_all_lanes(self, scalar: str) -> Value:
        if self.lanes == 1:
            return Value(Kind.REAL, scalar)
        first = self.emit(Kind.REAL, f"insertelement {self._real} poison, double {scalar}, i32 0")
        pattern = f"<{self.lanes} x i32> zeroinitializer"
        return self.emit(Kind.REAL, f"shufflevector {self.typed(first)}, {self._real} poison, {pattern}")

    def widened(self, value: Value, kind: Type) -> Value:
        """Convert a value to a wider type: an integer to a real, or either to a complex number."""
        if value.kind is kind:
            return value
        if (value.kind, kind) == (Kind.INT, Kind.REAL):
            return self._in_all_lanes(self.emit(Kind.REAL, f"sitofp {self.typed(value)} to double").name)
        if value.kind in _NUMBERS and kind is Kind.COMPLEX:
            return self.complex(value, self.constant(0.0))
        raise TypeError(f"expected {kind}, got {value.kind}")

    def _alike(self, a: Value, b: Value) -> tuple[Value, Value]:
        kind = a.kind if a.kind is b.kind else max(a.kind, b.kind, key=_NUMBERS.index)
        return self.widened(a, kind), self.widened(b, kind)

    def complex(self, real: Value, imag: Value) -> Value:
        result = Value(Kind.COMPLEX, "poison")
        for place, part in enumerate((real, imag)):
            operand = self.typed(self.widened(part, Kind.REAL))
            result = self.emit(Kind.COMPLEX, f"insertvalue {self.typed(result)}, {operand}, {place}")
        return result

    def parts(self, value: Value) -> list[Value]:
        whole = self.typed(self.widened(value, Kind.COMPLEX))
        return [self.emit(Kind.REAL, f"extractvalue {whole}, {place}") for place in (0, 1)]

    def conjugate(self, value: Value) -> Value:
        real, imag = self.parts(value)
        return self.complex(real, self.arithmetic("*", imag, self.constant(-1.0)))

    def arithmetic(self, operator: str, a: Value, b: Value, reorder: bool = False) -> Value:
        """Apply a binary operator. Infinity and NaN always keep their meaning.

        `reorder` lets a sum be split over a vector's elements.
        """
        if Kind.COMPLEX in (a.kind, b.kind):
            return self._complex_arithmetic(operator, a, b)
        if a.kind is b.kind and a.kind in (Kind.INT, Kind.MASK) and operator != "/":
            return self.emit(a.kind, f"{_ON_INTS[operator]} {self.typed(a)}, {b.name}")
        a, b = self.widened(a, Kind.REAL), self.widened(b, Kind.REAL)
        flags = "contract reassoc nsz" if reorder else "contract"
        return self.emit(Kind.REAL, f"{_ON_REALS[operator]} {flags} {self.typed(a)}, {b.name}")

    def _complex_arithmetic(self, operator: str, a: Value, b: Value) -> Value:
        of = self.arithmetic
        if operator in "+-":
            return self.complex(*(of(operator, *pair) for pair in zip(self.parts(a), self.parts(b), strict=True)))
        if operator == "*" and a.kind is not Kind.COMPLEX:
            return of("*", b, a)
        if operator == "/" or b.kind is not Kind.COMPLEX:
            return self.complex(*(of(operator, part, self.widened(b, Kind.REAL)) for part in self.parts(a)))
        (p, q), (r, s) = self.parts(a), self.parts(b)
        return self.complex(of("-", of("*", p, r), of("*", q, s)), of("+", of("*", p, s), of("*", q, r)))

    def compare(self, operator: str, a: Value, b: Value) -> Value:
        a, b = self._alike(a, b)
        if a.kind is Kind.INT:
            return self.emit(Kind.TRUTH, f"icmp {_INT_TESTS[operator]} {self.typed(a)}, {b.name}")
        return self.emit(Kind.MASK, f"fcmp {_REAL_TESTS[operator]} {self.typed(a)}, {b.name}")

    def select(self, condition: Value, then: Value, otherwise: Value) -> Value:
        then, otherwise = self._alike(then, otherwise)
        return self.emit(then.kind, f"select {self.typed(condition)}, {self.typed(then)}, {self.typed(otherwise)}")

    def anywhere(self, mask: Value) -> Value:
        bits = self.emit(Kind.INT, f"bitcast {self.typed(mask)} to i{self.lanes}")
        return self.emit(Kind.TRUTH, f"icmp ne i{self.lanes} {bits.name}, 0")

    def intrinsic(self, name: str, value: Value) -> Value:
        operand = self.typed(self.widened(value, Kind.REAL))
        return self.emit(Kind.REAL, f"call {self._real} {self._intrinsic_name(name)}({operand})")

    def _intrinsic_name(self, name: str) -> str:
        return f"@llvm.{name}.{'' if self.lanes == 1 else f'v{self.lanes}'}f64"

    def declarations(self) -> list[str]:
        """Return the declarations of the intrinsics and BLAS routines, which are defined elsewhere."""
        own = [f"declare {self._real} {self._intrinsic_name(name)}({self._real})" for name in ("sqrt", "fabs")]
        return own + [
            f"declare void @{each.symbol}({', '.join(map(self._pointer, each.arguments))})" for each in ROUTINES
        ]

    def field(self, record: Value, name: str) -> Value:
        fields = fields_of(record.kind)
        return self._word(record, self.constant(list(fields).index(name)), fields[name])

    def entry(self, array: Value, index: Value) -> Value:
        if not isinstance(array.kind, Several):
            return self.load(self.shifted(array, index))
        return self._word(array, index, array.kind.record)

    def _word(self, table: Value, index: Value, kind: Type) -> Value:
        place = self.shifted(Value(Kind.INTS, table.name), index)
        return self.fetch(kind, self.cast(place.name, "i64", self.type(kind)), ", !invariant.load !0")

    def shifted(self, array: Value, index: Value) -> Value:
        """Return the view `array[index:]`."""
        offset = self.typed(self.widened(index, Kind.INT))
        return self.emit(
            array.kind, f"getelementptr inbounds {self._stored(array.kind)}, {self.typed(array)}, {offset}"
        )

    def load(self, array: Value) -> Value:
        """Return the array's first entry."""
        value = self.emit(_ENTRIES[array.kind], f"load {self._stored(array.kind)}, {self._access(array)}")
        return self._in_all_lanes(value.name) if array.kind is Kind.FLOATS else value

    def store(self, array: Value, value: Value) -> None:
        """Write the array's first entry."""
        if array.kind is Kind.FLOATS:
            raise TypeError("Floats are shared by all lanes, and cannot be written")
        entry = self.widened(value, _ENTRIES[array.kind])
        self.lines.append(f"store {self.typed(entry)}, {self._access(array)}")

    def mark_independent(self, first_line: int) -> None:
        """Mark the array accesses and calls since `first_line` as independent between the iterations of their loop."""
        for number, line in enumerate(self.lines[first_line:], first_line):
            if "!tbaa" in line or "call " in line:
                self.lines[number] += ", !llvm.access.group !6"

    def _stored(self, array: Kind) -> str:
        return "double" if array is Kind.FLOATS else self.type(_ENTRIES[array])

    def _pointer(self, kind: Kind) -> str:
        """Return the LLVM type of a number's address, or of an array."""
        return self.type(kind) + "*" * (kind in _NUMBERS)

    def _access(self, array: Value) -> str:
        return f"{self.typed(array)}, align 8, !tbaa !{4 if array.kind is Kind.INTS else 5}"

    def call_fortran(self, routine: Routine, arguments: list[Value]) -> Value:
        pointers = []
        for argument, kind in zip(arguments, routine.arguments, strict=True):
            value = self.widened(argument, kind)
            place = self.slot(self.type(kind)) if kind in _NUMBERS else value.name
            if kind in _NUMBERS:  # a small integer's first four bytes are the same integer
                self.put(value, place)
            pointers.append(f"{self._pointer(kind)} {place}")
        return self.emit(Kind.NOTHING, f"call void @{routine.symbol}({', '.join(pointers)})")
