"""A solver that does not work is replaced with one note, or named in an error."""

import pytest

import pp_opfbounds as ob
from tests.cases import pglib, triangle
from tests.installs.processes import environment_with, printed_by
from tests.matpower import cases as matpower

_PRELUDE = """
import json, sys
import pp_opfbounds as ob
from pp_opfbounds.conic.solvers import builtin
from pp_opfbounds.jit import machine
kernel = sys.modules["pp_opfbounds.jit.kernel"]

def refuse(*_):
    raise RuntimeError("LLVM IR parsing error")

def crash(*_):
    raise OSError("exception: access violation")

compiled = kernel._compile
"""
_FAULTS = {
    "llvmlite does not load: ModuleNotFoundError": "sys.modules['llvmlite'] = None",
    "llvmlite does not load: OSError": "import llvmlite.binding as llvm; llvm.check_jit_execution = crash",
    "do not compile: RuntimeError: LLVM IR parsing error": "kernel.remembered = refuse",
    "do not compile: OSError": "machine.load = crash",
    "OSError: exception: access violation": (
        "kernel._compile = lambda f, *rest: crash if f.__name__ == 'iterate' else compiled(f, *rest)"
    ),
    "it missed a known optimum": "builtin.Method.iterate = lambda *_: None",
    "do not compile: RuntimeError": (
        "kernel._compile = lambda f, owner, lanes: compiled(f, owner, lanes) if lanes == 1 else refuse()"
    ),
}


@pytest.mark.parametrize("reason", _FAULTS)
def test_clarabel_takes_the_place_of_our_solver(reason):
    if "ModuleNotFoundError" not in reason:
        pytest.importorskip("llvmlite")
    lower, notes = printed_by(
        f"""{_PRELUDE}{_FAULTS[reason]}
certificate = ob.certify({str(pglib("case3_lmbd"))!r}, "sdp-n", solver="builtin", n_jobs=2)
print(json.dumps([certificate.lower_bound, certificate.notes]))
"""
    )
    assert lower == pytest.approx(ob.certify(pglib("case3_lmbd"), "sdp-n", solver="clarabel").lower_bound, rel=1e-5)
    (note,) = notes
    assert reason in note
    assert "Clarabel took its place" in note


@pytest.mark.parametrize(
    "fault", ["sys.modules['llvmlite'] = None", "kernel.remembered = refuse"], ids=["no llvmlite", "no compiling"]
)
def test_a_default_run_says_so_once_and_so_does_the_next(fault):
    runs = printed_by(
        f"""{_PRELUDE}{fault}
runs = [ob.certify({str(pglib("case118_ieee"))!r}, time_limit=600) for _ in range(2)]
print(json.dumps([(run.status, run.notes) for run in runs]))
"""
    )
    assert runs[0] == runs[1]
    status, (note,) = runs[0]
    assert status == "optimal"
    assert "Clarabel took its place" in note


def test_a_worker_whose_solver_is_broken_tells_the_caller(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\nif 'IS_WORKER' in os.environ:\n    sys.modules['llvmlite'] = None\n"
    )
    script = f"""
import json, loky
import pp_opfbounds as ob
with loky.ProcessPoolExecutor(1, env={{"IS_WORKER": "1"}}) as pool:
    print(json.dumps(ob.certify({str(pglib("case3_lmbd"))!r}, "qc-n", solver="builtin", executor=pool).notes))
"""
    (note,) = printed_by(script, environment_with(tmp_path))
    assert "llvmlite does not load" in note


def test_a_solver_that_works_gets_no_note():
    pytest.importorskip("llvmlite")
    assert ob.certify(pglib("case3_lmbd"), "sdp-n", solver="builtin").notes == []


def test_a_broken_cyipopt_stops_only_those_who_ask_for_it(broken_cyipopt):
    certificate, case = ob.runopp(triangle()), matpower.triangle()
    study = ob.certify_scenarios(case, ob.sample_loads(case, 0.05, 3, seed=0))
    assert {certificate.status, *study.status} == {"optimal"}
    for notes in (certificate.notes, study.attrs["notes"]):
        (note,) = (note for note in notes if "cyipopt" in note)
        assert "does not load (ValueError: numpy.dtype size changed). The IPOPT that comes with casadi" in note
    assert ob.certify(case, nlp_solver="casadi").notes == []
    with pytest.raises(ImportError, match="cyipopt is installed, but does not load"):
        ob.certify(case, nlp_solver="cyipopt")


@pytest.mark.parametrize(
    "call",
    [ob.certify, ob.runopp, lambda net: ob.certify_scenarios(net, ob.single_outages(net))],
    ids=["certify", "runopp", "study"],
)
def test_an_ipopt_that_does_not_load_is_named(no_ipopt, call):
    with pytest.raises(ImportError, match=r"IPOPT.* does not load from casadi .*Plugin 'ipopt' is not found"):
        call(triangle())


def test_a_bound_alone_needs_no_ipopt(no_ipopt, tmp_path):
    net = triangle()
    assert ob.certify(net, "soc", local_solve=False, proof=tmp_path / "proof.gz").lower_bound > 0
    net.load["p_mw"] *= 10
    assert ob.certify(net, local_solve=False).status == "infeasible"
