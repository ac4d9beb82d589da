"""Turns LLVM's assembly into machine code for this processor, and loads it. No other module knows llvmlite.

numba holds llvmlite to one version, so every version must do. Nothing here changes a setting that numba shares.
"""

import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pp_opfbounds.errors import in_brief

_ENGINES: list[Any] = []
"""The execution engines are kept for good, since each owns the memory of its code."""


class Processor(NamedTuple):
    """The target of machine code: all that the code depends on, but for the compiler."""

    system: str
    name: str
    features: str = ""


@cache
def why_unavailable() -> str | None:
    """Return why nothing can be compiled here, or None if the compiler works."""
    if sys.maxsize < 2**32 or sys.byteorder != "little":
        return "it needs a little-endian system of 64 bits"
    if not Path(__file__).with_suffix(".py").exists():
        return "it needs the package's source files"
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    except Exception as error:
        return f"llvmlite does not load: {in_brief(error)}"
    return None


def can_compile() -> bool:
    return why_unavailable() is None


def compiler_version() -> str:
    import llvmlite

    return str(llvmlite.__version__)


@cache
def this_processor() -> Processor:
    import llvmlite.binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def _target(processor: Processor) -> Any:
    import llvmlite.binding as llvm

    system, name, features = processor
    return llvm.Target.from_triple(system).create_target_machine(name, features, opt=2, jit=True)


def assemble(assembly: str, processor: Processor) -> bytes:
    """Return the optimised object code of LLVM assembly."""
    import llvmlite.binding as llvm

    module, target = llvm.parse_assembly(assembly), _target(processor)
    module.triple, module.data_layout = processor.system, str(target.target_data)
    module.verify()
    _optimise(module, target)
    return bytes(target.emit_object(module))


def _optimise(module: Any, target: Any) -> None:
    """Run LLVM's passes, but unroll no loops: ours are short, and would take longer to compile and to run."""
    import llvmlite.binding as llvm

    if hasattr(llvm, "create_pass_builder"):
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_interleaving = False
        builder = llvm.create_pass_builder(target, options)
        builder.getModulePassManager().run(module, builder)
    else:  # before llvmlite 0.44
        builder, passes = llvm.create_pass_manager_builder(), llvm.create_module_pass_manager()
        builder.opt_level, builder.inlining_threshold = 2, 225
        builder.loop_vectorize = builder.disable_unroll_loops = True
        target.add_analysis_passes(passes)
        builder.populate(passes)
        passes.run(module)


def load(code: bytes, entry: str, symbols: Mapping[str, int]) -> int:
    """Load object code, and return the address of its function `entry`.

    `symbols` has the addresses of the functions that the code only declares.
    """
    import llvmlite.binding as llvm

    for name, address in symbols.items():
        llvm.add_symbol(name, address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(this_processor()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _ENGINES.append(engine)
    if not (address := int(engine.get_function_address(entry))):
        raise RuntimeError("LLVM did not load the machine code")
    return address
