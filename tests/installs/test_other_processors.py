"""The kernels are compiled for other systems, and never run."""

import pytest

from pp_opfbounds.jit import machine, threads
from pp_opfbounds.jit.blas import ROUTINES
from tests.cases import pglib
from tests.installs.object_files import undefined_symbols
from tests.installs.processes import printed_by

llvm = pytest.importorskip("llvmlite.binding")

PROCESSORS = {
    "Windows": machine.Processor("x86_64-pc-windows-msvc-elf", "haswell"),  # llvmlite asks for ELF there
    "macOS": machine.Processor("arm64-apple-darwin24.0.0", "apple-m1"),
    "Linux on ARM": machine.Processor("aarch64-unknown-linux-gnu", "neoverse-n1"),
}


@pytest.fixture(scope="module")
def assemblies():
    """Return the assembly of the kernels that the trial calls, and of those that solves call afterwards."""
    return printed_by(
        f"""
import json, sys
import pp_opfbounds as ob
from pp_opfbounds.ac.interior_point import kernels_work
from pp_opfbounds.conic.solvers import guarded
kernel = sys.modules["pp_opfbounds.jit.kernel"]
texts, compiled = [], kernel._compile
kernel._compile = lambda *which: texts.append(kernel.translate(*which)) or compiled(*which)
assert guarded.obstacle(in_lanes=True, with_forms=True) is None
assert kernels_work()
tried = len(texts)
for relaxation in ("auto", "sdp-n+qc"):
    ob.certify({str(pglib("case5_pjm"))!r}, relaxation, solver="builtin", time_limit=600)
assert "low-rank sdp" in ob.certify({str(pglib("case500_goc__api"))!r}, time_limit=600).history.stage.tolist()
print(json.dumps([texts[:tried], texts[tried:]]))
"""
    )


def test_the_trial_calls_every_kernel(assemblies):
    tried, later = assemblies
    assert tried
    assert len(later) == 0


@pytest.mark.parametrize("system", PROCESSORS)
def test_the_kernels_compile_and_need_only_symbols_that_exist_there(assemblies, system):
    """LLVM ends the process over a symbol that it cannot find, such as Windows' `__chkstk` for a large frame."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    codes = [machine.assemble(text, PROCESSORS[system]) for text in assemblies[0]]
    needed = {symbol.removeprefix("_") for code in codes for symbol in undefined_symbols(code)}
    ours = {routine.symbol for routine in ROUTINES} | threads.symbols().keys()
    assert needed - {"memset", "memcpy", "memmove", "bzero"} == ours
