"""The statements of a case file: assignments and `if`. Anything else that could change data is refused."""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from pp_opfbounds.adapters.matpower.arithmetic import Arithmetic, scalar
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, BusType, DcLine, Gen
from pp_opfbounds.adapters.matpower.expressions import MAX_DEPTH, NAMES, Expressions, Struct
from pp_opfbounds.adapters.matpower.scanner import BLOCKS, ENDS, SEPARATORS, Scanner
from pp_opfbounds.errors import InputError


def _from_one(columns: Iterable[IntEnum]) -> dict[str, int]:
    return {column.name: column + 1 for column in columns}


# In the order in which MATPOWER's functions return them, which is not always that of the columns.
_BRANCH, _GEN = list(Branch), list(Gen)
_INDEX_FUNCTIONS = {
    "idx_bus": {kind.name: kind.value for kind in BusType} | _from_one(Bus),
    "idx_brch": _from_one(_BRANCH[:11] + _BRANCH[13:19] + _BRANCH[11:13] + _BRANCH[19:]),
    "idx_gen": _from_one(_GEN[:10] + _GEN[21:] + _GEN[10:21]),
    "idx_cost": {
        "PW_LINEAR": 1,
        "POLYNOMIAL": 2,
        "MODEL": 1,
        "STARTUP": 2,
        "SHUTDOWN": 3,
        "NCOST": 4,
        "COST": 5,
    },
}
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_IF_ENDS = ("end", "endif")


def run_script(text: str) -> Struct:
    """Return the fields of the case that a MATLAB function or script defines."""
    scanner = Scanner(text)
    try:
        return _Script(scanner).run()
    except InputError as error:
        raise InputError(f"line {scanner.line()}: {error}") from None


class _Script:
    """It runs the statements of a case file, and keeps their variables."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._variables: Struct = {}
        self._arithmetic = Arithmetic()
        self._expressions = Expressions(scanner, self._variables, self._arithmetic)
        self._open_ifs = 0

    def run(self) -> Struct:
        scanner = self._scanner
        self._skip_separators()
        outputs = self._header() if scanner.accept("function") else []
        while self._skip_separators():
            if scanner.accept("return"):
                self._skip_rest()
                return self._case(outputs)
            if outputs and not self._open_ifs and scanner.accept("end", "endfunction"):
                if self._skip_separators():
                    raise InputError(f"{scanner.take()} after the end of the function is not supported")
            elif not self._control():
                self._statement()
                if (token := scanner.take()).text not in (*SEPARATORS, ""):
                    raise InputError(f"unexpected {token}")
        if self._open_ifs:
            raise InputError("the file ends inside an 'if'")
        return self._case(outputs)

    def _case(self, outputs: list[str]) -> Struct:
        variables = self._variables
        if len(outputs) > 1:
            pairs = zip(_VERSION_1_OUTPUTS, outputs, strict=False)
            return {field: variables[name] for field, name in pairs if name in variables} | {"version": "1"}
        case = variables.get(outputs[0] if outputs else "mpc")
        if not isinstance(case, dict):
            raise InputError("the file ends without defining a MATPOWER case")
        return case

    def _skip_separators(self) -> bool:
        """Pass over separators, and return whether a statement follows."""
        while self._scanner.accept(*SEPARATORS):
            self._scanner.skip_idle_lines()
        return bool(self._scanner.token.text)

    def _header(self) -> list[str]:
        scanner = self._scanner
        outputs = self._names() if scanner.accept("[") else [scanner.take_name()]
        scanner.expect("=")
        # MATLAB goes by the name of the file, so whatever stands here does no harm.
        while scanner.token.text not in (*SEPARATORS, "(", "=", ""):
            scanner.take()
        if scanner.accept("("):
            self._names(")")
        return outputs

    def _names(self, closing: str = "]") -> list[str]:
        names = []
        while not self._scanner.accept(closing):
            names.append("~" if self._scanner.accept("~") else self._scanner.take_name())
            self._scanner.accept(",")
        return names

    def _control(self) -> bool:
        """Follow the next keyword of an `if`, if there is one."""
        if self._scanner.accept("if"):
            keyword = "elseif"
            while keyword == "elseif" and not self._condition():
                keyword = self._skip_to("elseif", "else", *_IF_ENDS)
            self._open_ifs += keyword not in _IF_ENDS
        elif self._open_ifs and self._scanner.keyword in ("elseif", "else", *_IF_ENDS):
            self._skip_to(*_IF_ENDS)
            self._open_ifs -= 1
        else:
            return False
        return True

    def _condition(self) -> bool:
        value = self._expressions.matrix()
        self._arithmetic.pay(value.size)
        if np.isnan(value).any():
            raise InputError("the condition is NaN")
        return bool(value.size and value.all())

    def _skip_to(self, *keywords: str) -> str:
        scanner, blocks = self._scanner, 0
        while scanner.token.text:
            keyword = scanner.keyword
            scanner.skip()
            if not blocks and keyword in keywords:
                return keyword
            blocks += (keyword in BLOCKS) - (keyword in ENDS)
            if blocks < 0:
                raise InputError(f"{keyword!r} cannot end an 'if'")
        raise InputError("the file ends inside an 'if'")

    def _skip_rest(self) -> None:
        """Pass over the rest of the file, but refuse a function there: it could replace a built-in one used above."""
        while self._scanner.token.text:
            keyword = self._scanner.keyword
            self._scanner.skip()
            if keyword == "function":
                raise InputError("a second function is not supported")

    def _statement(self) -> None:
        scanner = self._scanner
        if scanner.accept("["):
            self._assign_indices(self._names())
            return
        name = scanner.take_name()
        if scanner.accept("="):
            self._assign(name)
        elif name.partition(".")[0] in self._variables and scanner.accept("("):
            self._assign_entries(name)
        elif scanner.accept("{"):
            self._assign_names(name, "}")
        elif name == "define_constants" and name not in self._variables:
            for constants in _INDEX_FUNCTIONS.values():
                self._variables.update(_scalars(constants))
        elif name in ("disp", "fprintf", "warning"):
            self._expressions.arguments()
        else:
            raise InputError(
                f"the statement that begins with {name[:40]!r} is not supported, and could change the data. "
                "Load the case in MATPOWER and write it out with savecase"
            )

    def _assign_indices(self, names: list[str]) -> None:
        self._scanner.expect("=")
        function = self._scanner.take_name()
        if function in self._variables or not 0 < len(names) <= len(_INDEX_FUNCTIONS.get(function, ())):
            raise InputError(f"{function[:40]!r} with {len(names)} results is not supported")
        self._skip_empty_parentheses()
        for name, index in zip(names, _INDEX_FUNCTIONS.get(function, {}).values(), strict=False):
            struct, field = self._place(name)
            struct[field] = scalar(index)

    def _assign(self, name: str) -> None:
        value: object
        if (function := self._scanner.token.text) in (
            "struct",
            "idx_dcline",
        ) and function not in self._variables:
            self._scanner.take()
            self._skip_empty_parentheses()
            value = {} if function == "struct" else _scalars(_from_one(DcLine))
        elif isinstance(value := self._expressions.value(), np.ndarray):
            # Entries are assigned in place, so no two names may share a matrix.
            self._arithmetic.pay(value.size)
            value = value.copy()
        struct, field = self._place(name)
        struct[field] = value

    def _assign_entries(self, name: str) -> None:
        struct, field = self._place(name)
        matrix = struct.get(field)
        if isinstance(matrix, tuple):
            self._assign_names(name, ")")
            return
        if not isinstance(matrix, np.ndarray):
            raise InputError(f"{name[:40]} is not a matrix that has been set")
        subscripts = self._expressions.subscripts(matrix)
        self._scanner.expect("=")
        deletes = self._scanner.empty_brackets_follow()
        value = self._expressions.matrix()
        if deletes:
            struct[field] = self._arithmetic.delete(matrix, subscripts)
        else:
            struct[field] = self._arithmetic.assign(matrix, subscripts, value)

    def _assign_names(self, name: str, closing: str) -> None:
        struct, field = self._place(name)
        if not isinstance(struct.get(field, ()), tuple):
            raise InputError(f"{name[:40]} is not a cell array")
        self._expressions.skip_subscripts(closing)
        self._scanner.expect("=")
        self._expressions.value()
        struct[field] = NAMES

    def _place(self, name: str) -> tuple[Struct, str]:
        """Return the struct that holds a dotted name, made if need be, and the name's last field."""
        if name.count(".") > MAX_DEPTH:
            raise InputError(f"the fields are nested deeper than the limit of {MAX_DEPTH}")
        if name in ("Inf", "inf", "NaN", "nan"):  # Plain rows are read without a look at the variables.
            raise InputError(f"{name} cannot be redefined")
        *parents, field = name.split(".")
        struct = self._variables
        for parent in parents:
            if not isinstance(child := struct.get(parent), dict):
                if child is not None and np.size(child):
                    raise InputError(f"{parent[:40]} is not a struct")
                struct[parent] = {}
            struct = struct[parent]
        return struct, field

    def _skip_empty_parentheses(self) -> None:
        if self._scanner.accept("("):
            self._scanner.expect(")")


def _scalars(constants: dict[str, int]) -> Struct:
    return {name: scalar(value) for name, value in constants.items()}
