"""From LLVM's assembly to machine code for this processor, and that into memory. The one module that knows llvmlite."""

import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

_ENGINES: list[Any] = []
"""Each owns the memory of its code."""


@cache
def can_compile() -> bool:
    """No, where llvmlite has no wheel, the system forbids executable memory, or the package lacks its source."""
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
    except (ImportError, OSError):
        return False
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return sys.maxsize > 2**32 and sys.byteorder == "little" and Path(__file__).with_suffix(".py").exists()


@cache
def processor() -> tuple[str, str, str, str]:
    """All that machine code depends on: the system, the processor, its features, and the compiler."""
    import llvmlite
    import llvmlite.binding as llvm

    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvmlite.__version__


def _target() -> Any:
    import llvmlite.binding as llvm

    system, name, features, _ = processor()
    return llvm.Target.from_triple(system).create_target_machine(name, features, opt=2, jit=True)


def assemble(assembly: str) -> bytes:
    import llvmlite.binding as llvm

    module, target = llvm.parse_assembly(assembly), _target()
    module.triple, module.data_layout = processor()[0], str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    # Our loops are short. Unrolled, they would take longer to compile and to run.
    options.loop_unrolling = options.loop_interleaving = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(target.emit_object(module))


def load(code: bytes, entry: str, symbols: Mapping[str, int]) -> int:
    """The address of the function `entry`. `symbols` are those of the functions that the code only declares."""
    import llvmlite.binding as llvm

    for name, address in symbols.items():
        llvm.add_symbol(name, address)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _ENGINES.append(engine)
    return int(engine.get_function_address(entry))
