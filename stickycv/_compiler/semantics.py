"""Where Numba would read a user's code otherwise than Python does, correct it or refuse it."""

import math
import operator
from collections.abc import Iterator
from functools import cache
from types import ModuleType
from typing import Any

from numba import types
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.errors import NumbaError, TypingError
from numba.core.typed_passes import NopythonTypeInference
from numba.extending import overload

from .simd.numba_types import MaskType, lanes, mask

_BINARY = ("binop", "inplace_binop")


class Table(ModuleType):
    """A dictionary of parameters, which Numba cannot take as a constant, as a module."""

    def __init__(self, entries: dict[Any, Any]) -> None:
        super().__init__("table")
        vars(self).update({f"[{key!r}]": value for key, value in entries.items()})


@overload(operator.getitem, prefer_literal=True, strict=False)
def _look_up(table: Any, key: Any) -> Any:
    if isinstance(getattr(table, "pymod", None), Table) and isinstance(key, types.Literal):
        value = getattr(table.pymod, f"[{key.literal_value!r}]")
        return lambda table, key: value
    return None


def _statements(state: Any) -> Iterator[Any]:
    for block in state.func_ir.blocks.values():
        yield from block.body


def _operations(state: Any) -> Iterator[tuple[Any, Any, list[Any]]]:
    """Each binary operation: its assignment, its operator, and the types of its operands."""
    for step in _statements(state):
        if isinstance(step, ir.Assign) and getattr(step.value, "op", None) in _BINARY:
            function = step.value.fn if step.value.op == "binop" else step.value.immutable_fn
            yield step, function, [state.typemap[v.name] for v in (step.value.lhs, step.value.rhs)]


def _are_integers(kinds: Any) -> bool:
    return all(isinstance(kind, types.Integer) for kind in kinds)


def _infer_types(state: Any) -> None:
    state.return_type = None
    NopythonTypeInference().run_pass(state)


def _raise_integers_as_floats(state: Any) -> None:
    """To Numba, 2**-2 is 0 and 100**12 overflows. Squares, cubes and indices stay integers."""
    kept: list[Any] = []
    while True:
        powers = (
            step
            for step, function, kinds in _operations(state)
            if function is operator.pow and _are_integers(kinds) and step not in kept
            if not _is_small_power(*kinds)
        )
        if (step := next(powers, None)) is None:
            return
        whole = step.value
        step.value = ir.Expr.binop(math.pow, whole.lhs, whole.rhs, whole.loc)
        try:
            _infer_types(state)
        except NumbaError:
            step.value = whole
            kept.append(step)
            _infer_types(state)


def _is_small_power(base: Any, exponent: Any) -> bool:
    size = abs(getattr(base, "literal_value", 0))
    return getattr(exponent, "literal_value", None) in range(4) and size < 2**21


def _sums_of_flags(state: Any) -> Iterator[Any]:
    flags = {n for n, kind in state.typemap.items() if isinstance(kind, (types.Boolean, MaskType))}
    operations = {step.target.name: rest for step, *rest in _operations(state)}
    flags -= {name for name, (_, kinds) in operations.items() if _are_integers(kinds)}
    for step in _statements(state):
        if not isinstance(step, ir.Assign):
            continue
        function, _ = operations.get(step.target.name, (None, None))
        if isinstance(step.value, ir.Var) and step.value.name in flags:
            flags.add(step.target.name)
        elif function in (operator.add, operator.mul):
            if {step.value.lhs.name, step.value.rhs.name} <= flags:
                flags.add(step.target.name)
                yield from [step] if function is operator.add else []


def _add_flags_as_numpy_does(state: Any) -> None:
    """True + True is True if either flag is NumPy's, and 2 if both are Python's."""
    sums = list(_sums_of_flags(state))
    for step in sums:
        left, right = step.value.lhs, step.value.rhs
        kinds = state.typemap[left.name], state.typemap[right.name]
        if not (state.lanes_are_numpys and {lanes, mask} & set(kinds)):
            advice = "write `|` for that, or multiply each by 1.0 to count them"
            raise TypingError(f"NumPy adds comparisons as `or`; {advice}", step.loc)
        step.value = ir.Expr.binop(max, left, right, step.loc)
    if sums:
        _infer_types(state)


def _refuse_truncation(state: Any) -> None:
    for step in _statements(state):
        if isinstance(step, (ir.SetItem, ir.StaticSetItem)):
            target, value = (state.typemap[v.name] for v in (step.target, step.value))
            if isinstance(target, types.List) and not isinstance(target.dtype, types.Float):
                if isinstance(value, types.Float):
                    raise TypingError(
                        "it puts a float in a list of integers; write [0.0]", step.loc
                    )
        elif isinstance(step, ir.Assign) and getattr(step.value, "op", None) == "call":
            called = getattr(state.typemap[step.value.func.name], "typing_key", None)
            if called is pow and _are_integers(state.typemap[v.name] for v in step.value.args):
                raise TypingError("it calls pow on two integers; write **", step.loc)


@register_pass(mutates_CFG=False, analysis_only=False)
class _KeepToPython(FunctionPass):
    _name = "stickycv_keep_to_python"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        _raise_integers_as_floats(state)
        _add_flags_as_numpy_does(state)
        _refuse_truncation(state)
        return True


@cache
def faithful_compiler(lanes_are_numpys: bool = False) -> type:
    """Numba's own pipeline, with the corrections made as soon as the types are known.

    With `lanes_are_numpys`, every number computed from the state would in Python be NumPy's.
    """

    class Compiler(CompilerBase):
        def define_pipelines(self) -> list[Any]:
            self.state.lanes_are_numpys = lanes_are_numpys
            passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_KeepToPython, NopythonTypeInference)
            passes.finalize()
            return [passes]

    return Compiler
