"""Translates a kernel's source to LLVM's assembly.

The subset: annotated arguments; assignments; `if`, `while` and `return`; `for` over a tuple, over `independent`, or
over a `range` whose step is positive or a negative literal; arithmetic, single comparisons, `and`, `or` and `not`, and
for lanes `&` and `|`; `a[i]`, the view `a[i:]`, and a record's fields; calls of kernels, of BLAS, of `on_threads` with
a method, and of the functions in `_Function._call`. A variable keeps the type of its first value. `//` and `%` are for
integers that are not negative. Anything else is a `SyntaxError`.
"""

import ast
import builtins
import inspect
import textwrap
from collections.abc import Callable
from functools import cache
from typing import Any

from pp_opfbounds.jit import language
from pp_opfbounds.jit.blas import Routine
from pp_opfbounds.jit.instructions import INDEPENDENT, METADATA, Instructions, Value
from pp_opfbounds.jit.language import Kind, Type, type_of
from pp_opfbounds.jit.threads import FORK

ENTRY = "entry"

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%"}
_OPERATORS |= {ast.BitAnd: "&", ast.BitOr: "|"}
_TESTS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


@cache
def signature(function: Callable[..., Any], owner: Any) -> tuple[list[Type], Type]:
    """Return the types of a kernel's arguments and of its result. `owner` is the class of `self`."""
    hints = {"self": owner, **function.__annotations__}
    return [type_of(hints[name]) for name in inspect.signature(function).parameters], type_of(hints["return"])


def translate(function: Callable[..., Any], owner: Any, lanes: int) -> str:
    """Return the assembly of a kernel and of all that it calls, with an entry point for ctypes.

    The entry takes the address for a real result, and then the arguments as words.
    """
    module, code, (kinds, result) = _Module(lanes), Instructions(lanes), signature(function, owner)
    given = [Value(Kind.LANES if kind is Kind.REAL else kind, f"%a{k}") for k, kind in enumerate(kinds)]
    passed = [code.load(value) if kind is Kind.REAL else value for value, kind in zip(given, kinds, strict=True)]
    callee = f"{code.type(result)} {module.define(function, owner)}"
    value = code.emit(result, f"call {callee}({', '.join(map(code.typed, passed))})")
    if result is Kind.REAL:
        code.store(Value(Kind.LANES, "%result"), value)
    head = f"define i64 @{ENTRY}({code.type(Kind.LANES)} %result, {', '.join(map(code.typed, given))}) nounwind {{"
    tail = f"ret i64 {value.name if result is Kind.INT else 0}"
    return "\n".join([FORK, *module.functions, head, *code.lines, tail, "}", *code.declarations(), METADATA])


class _Module:
    """Collects the functions of one compilation, each translated once."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.functions: list[str] = []
        self._names: dict[Any, str] = {}

    def define(self, function: Callable[..., Any], owner: Any) -> str:
        """Translate a kernel unless that has been done, and return its name in the assembly."""
        if (function, owner) not in self._names:
            name = self._names[function, owner] = f"@{function.__name__}.{len(self._names)}"
            self.functions.append(_Function(self, function, owner).assembly(name))
        return self._names[function, owner]


class _Function:
    """Translates one kernel, statement by statement."""

    def __init__(self, module: _Module, function: Any, owner: Any) -> None:
        self._module, self._function, self._code = module, function, Instructions(module.lanes)
        self._owner, (self._kinds, self._result) = owner, signature(function, owner)
        self._variables: dict[str, Value] = {}
        """The type of each local variable and the address of its slot. LLVM turns slots into registers."""
        self._labels = 0

    def assembly(self, name: str) -> str:
        code = self._code
        lines = inspect.getblock(self._function.source_lines[self._function.__code__.co_firstlineno - 1 :])
        tree = ast.parse(textwrap.dedent("".join(lines))).body[0]
        assert isinstance(tree, ast.FunctionDef)
        arguments = [Value(kind, f"%a{k}") for k, kind in enumerate(self._kinds)]
        for argument, value in zip(tree.args.args, arguments, strict=True):
            self._set(argument.arg, value)
        self._block(tree.body[ast.get_docstring(tree) is not None :])
        last = "ret void" if self._result is Kind.NOTHING else "unreachable"
        # Copies of a function with several loops would double the time to compile, and save none.
        loops = sum(isinstance(node, ast.For | ast.While) for node in ast.walk(tree))
        declared = f"{code.type(self._result)} {name}({', '.join(map(code.typed, arguments))})"
        head = f"define internal {declared} nounwind {'noinline' * (loops > 1)} {{"
        return "\n".join([head, *code.slots, *code.lines, last, "}"])

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._statement(statement)
            except (TypeError, LookupError, ValueError, AttributeError) as error:
                source = self._function.__code__
                place = (source.co_filename, source.co_firstlineno + statement.lineno - 1, 0, ast.unparse(statement))
                raise SyntaxError(f"a kernel cannot do this: {error}", place) from error

    def _statement(self, node: ast.stmt) -> None:
        code = self._code
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(sources)):
                for target, value in zip(targets, [self._value(source) for source in sources], strict=True):
                    self._assign(target, value)
            case ast.Assign([target], source):
                self._assign(target, self._value(source))
            case ast.AugAssign(target, operator, source):
                is_sum = isinstance(target, ast.Name) and isinstance(operator, ast.Add)
                value = code.arithmetic(_OPERATORS[type(operator)], self._value(target), self._value(source), is_sum)
                self._assign(target, value)
            case ast.Expr(ast.Call(ast.Name("on_threads"), [count, ast.Attribute(record, name), *arguments])):
                self._fork(self._value(count), name, [self._value(each) for each in (record, *arguments)])
            case ast.Expr(ast.Call() as call):
                self._value(call)
            case ast.Return(source):
                returned = code.typed(code.widened(self._value(source), self._result)) if source else "void"
                code.lines += [f"ret {returned}", f"{self._label()}:"]
            case ast.If(test, body, otherwise):
                self._branch(self._value(test), lambda: self._block(body), lambda: self._block(otherwise))
            case ast.While(test, body, []):
                self._loop(lambda: self._value(test), lambda: self._block(body))
            case ast.For(ast.Name(name), ast.Call(ast.Name("range" | "independent" as kind), arguments), body, []):
                self._count(name, arguments, body, kind == "independent")
            case ast.For(ast.Name(name), ast.Tuple(items), body, []):
                for item in items:
                    self._variables.pop(name, None)
                    self._set(name, self._value(item))
                    self._block(body)
            case _:
                raise TypeError(type(node).__name__)

    def _fork(self, count: Value, method: str, arguments: list[Value]) -> None:
        """Translate a call of `on_threads`.

        The arguments wait in a frame, from which a new function hands them to the method on each thread.
        """
        code, task = self._code, _Function(self._module, self._function, self._owner)
        layout = f"{{{', '.join(code.type(argument.kind) for argument in arguments)}}}"
        frame, received, fetched = code.slot(layout), task._code.cast("%frame", "i8", layout), []
        for number, argument in enumerate(arguments):
            place = code.emit(Kind.INTS, f"getelementptr {layout}, {layout}* {frame}, i32 0, i32 {number}")
            code.put(argument, place.name)
            place = task._code.emit(Kind.INTS, f"getelementptr {layout}, {layout}* {received}, i32 0, i32 {number}")
            fetched.append(task._code.fetch(argument.kind, place.name))
        owner = arguments[0].kind
        task._call_kernel(getattr(owner, method), [fetched[0], Value(Kind.INT, "%thread"), *fetched[1:]], owner)
        name = f"@task.{len(self._module.functions)}"
        head = f"define internal void {name}(i8* %frame, i64 %thread) nounwind {{"
        self._module.functions.append("\n".join([head, *task._code.lines, "ret void", "}"]))
        sent = code.cast(frame, layout, "i8")
        code.lines.append(f"call void @fork(%Task* {name}, i8* {sent}, i64 0, {code.typed(count)})")

    def _label(self) -> str:
        self._labels += 1
        return f"block{self._labels}"

    def _branch(self, test: Value, then: Callable[[], None], otherwise: Callable[[], None]) -> None:
        code, (yes, no, after) = self._code, (self._label() for _ in range(3))
        code.lines.append(f"br {code.typed(code.widened(test, Kind.TRUTH))}, label %{yes}, label %{no}")
        for label, fill in ((yes, then), (no, otherwise)):
            code.lines.append(f"{label}:")
            fill()
            code.lines.append(f"br label %{after}")
        code.lines.append(f"{after}:")

    def _loop(self, test: Callable[[], Value], body: Callable[[], None], hint: str = "") -> None:
        code, (head, inside, after) = self._code, (self._label() for _ in range(3))
        code.lines += [f"br label %{head}", f"{head}:"]
        condition = code.typed(code.widened(test(), Kind.TRUTH))
        code.lines += [f"br {condition}, label %{inside}, label %{after}", f"{inside}:"]
        body()
        code.lines += [f"br label %{head}{hint}", f"{after}:"]

    def _count(self, name: str, arguments: list[ast.expr], body: list[ast.stmt], independent: bool) -> None:
        """Translate a `for` loop over `range` or `independent`."""
        code, counter = self._code, self._label()
        given = [code.widened(self._value(argument), Kind.INT) for argument in arguments]
        start, stop, step = [*[code.constant(0)] * (len(given) == 1), *given, code.constant(1)][:3]
        downward = len(arguments) == 3 and isinstance(arguments[2], ast.UnaryOp)

        def iteration() -> None:
            self._set(name, self._get(counter))
            first = len(code.lines)
            self._block(body)
            if independent:
                code.mark_independent(first)
            self._set(counter, code.arithmetic("+", self._get(counter), step))

        self._set(counter, start)
        self._loop(
            lambda: code.compare(">" if downward else "<", self._get(counter), stop),
            iteration,
            INDEPENDENT * independent,
        )

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name(name):
                self._set(name, value)
            case ast.Subscript(array, index):
                self._code.store(self._code.shifted(self._value(array), self._value(index)), value)
            case _:
                raise TypeError(f"assignment to {type(target).__name__}")

    def _set(self, name: str, value: Value) -> None:
        code = self._code
        if name not in self._variables:
            self._variables[name] = Value(value.kind, code.slot(code.type(value.kind)))
        kind, slot = self._variables[name]
        code.put(code.widened(value, kind), slot)

    def _get(self, name: str) -> Value:
        return self._code.fetch(*self._variables[name])

    def _global(self, name: str) -> Any:
        scope = self._function.__globals__
        return scope[name] if name in scope else getattr(builtins, name)

    def _value(self, node: ast.expr) -> Value:
        code = self._code
        match node:
            case ast.Constant(int() | float() | complex() as number):
                return code.constant(number)
            case ast.Name(name):
                return self._get(name) if name in self._variables else code.constant(self._global(name))
            case ast.Attribute(number_node, "real" | "imag" as part):
                return code.parts(self._value(number_node))[part == "imag"]
            case ast.Attribute(record, name):
                return code.field(self._value(record), name)
            case ast.Subscript(array, ast.Slice(ast.expr() as start, None, None)):
                return code.shifted(self._value(array), self._value(start))
            case ast.Subscript(array, index):
                return code.entry(self._value(array), self._value(index))
            case ast.BinOp(left, operator, right):
                return code.arithmetic(_OPERATORS[type(operator)], self._value(left), self._value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return code.arithmetic("*", self._value(operand), code.constant(-1))
            case ast.UnaryOp(ast.Not(), operand):
                truth = self._value(operand)
                return code.emit(Kind.TRUTH, f"xor {code.typed(code.widened(truth, Kind.TRUTH))}, 1")
            case ast.Compare(left, [test], [right]):
                return code.compare(_TESTS[type(test)], self._value(left), self._value(right))
            case ast.BoolOp(junction, operands):
                return self._short_circuit(isinstance(junction, ast.And), operands)
            case ast.Call(ast.Attribute(number_node, "conjugate"), [], []):
                return code.conjugate(self._value(number_node))
            case ast.Call(ast.Attribute(record, name), arguments, []):
                values = [self._value(each) for each in (record, *arguments)]
                return self._call_kernel(getattr(values[0].kind, name), values, values[0].kind)
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(self._global(name), [self._value(argument) for argument in arguments])
        raise TypeError(type(node).__name__)

    def _short_circuit(self, is_and: bool, operands: list[ast.expr]) -> Value:
        result = self._label()

        def go_on() -> None:
            self._set(result, self._short_circuit(is_and, operands[1:]))

        self._set(result, self._value(operands[0]))
        if operands[1:]:
            self._branch(self._get(result), *((go_on, lambda: None) if is_and else (lambda: None, go_on)))
        return self._get(result)

    def _call(self, function: Any, arguments: list[Value]) -> Value:
        code = self._code
        functions: dict[Any, Callable[..., Value]] = {
            abs: lambda x: code.intrinsic("fabs", x),
            complex: code.complex,
            max: lambda a, b: code.select(code.compare(">", b, a), b, a),
            min: lambda a, b: code.select(code.compare("<", b, a), b, a),
            language.anywhere: code.anywhere,
            language.in_one_lane: lambda: code.constant(code.lanes == 1),
            language.sqrt: lambda x: code.intrinsic("sqrt", x),
            language.where: code.select,
        }
        if isinstance(function, Routine):
            return code.call_fortran(function, arguments)
        return functions[function](*arguments) if function in functions else self._call_kernel(function, arguments)

    def _call_kernel(self, kernel: Any, arguments: list[Value], owner: Any = None) -> Value:
        code, (kinds, result) = self._code, signature(kernel.__wrapped__, owner)
        passed = ", ".join(code.typed(code.widened(*pair)) for pair in zip(arguments, kinds, strict=True))
        return code.emit(result, f"call {code.type(result)} {self._module.define(kernel.__wrapped__, owner)}({passed})")
