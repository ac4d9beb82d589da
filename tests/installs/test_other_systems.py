"""What Windows, macOS and other libraries do differently, imitated."""

import os
import socket
import stat
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import local
from unittest import mock

import numpy as np
import pandapower as pp
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower import new_nets
from pp_opfbounds.arrays import pair_keys
from pp_opfbounds.jit import cache
from pp_opfbounds.runtime import host
from pp_opfbounds.runtime.executors import Processes
from pp_opfbounds.runtime.replacing import replacing
from tests.cases import ROOT, best_cost, pglib, triangle
from tests.installs.processes import environment_with, printed_by


class NarrowNumpy:
    """NumPy 1 on Windows: an integer has 32 bits, unless an argument or `dtype` has 64."""

    def __getattr__(self, name):
        function = getattr(np, name)
        if name not in (
            "arange",
            "array",
            "asarray",
            "cumsum",
            "full",
            "repeat",
            "sum",
            "tile",
            "tril_indices",
            "where",
        ):
            return function

        def call(*arguments, **options):
            sources = {"where": arguments[1:], "full": arguments[1:], "repeat": arguments[:1]}.get(name, arguments)
            result = function(*arguments, **options)
            return result if self._is_wide([*sources, *options.values()]) else self._narrowed(result)

        return call

    def _is_wide(self, value):
        if isinstance(value, list | tuple):
            return any(map(self._is_wide, value))
        return value is np.intp or getattr(value, "dtype", None) == np.dtype(np.int64)

    def _narrowed(self, result):
        if isinstance(result, tuple):
            return tuple(map(self._narrowed, result))
        return result.astype(np.int32) if self._is_wide(result) else result


def test_our_solver_works_where_integers_have_32_bits():
    pytest.importorskip("llvmlite")
    lower, notes = printed_by(
        f"""
import json, sys, numpy
import pp_opfbounds as ob
from {__name__} import NarrowNumpy
for name, module in list(sys.modules.items()):
    if name.startswith("pp_opfbounds.") and getattr(module, "np", None) is numpy:
        module.np = NarrowNumpy()
assert NarrowNumpy().arange(2).dtype == numpy.int32
runs = [ob.certify({str(pglib("case14_ieee"))!r}, name, solver="builtin") for name in ("sdp", "qc-n", "auto")]
sys.modules["pp_opfbounds.search.auto.strengthening"]._LARGE = 0
sys.modules["pp_opfbounds.ac.interior_point"]._LEAST_VARIABLES = 0
runs.append(ob.certify({str(pglib("case14_ieee"))!r}))
assert "low-rank sdp" in runs[-1].history.stage.tolist()
assert not ob.certify({str(pglib("case5_pjm"))!r}, time_limit=600).notes
import pandapower.networks
feeder = pandapower.networks.case33bw()
assert (ob.hosting_capacity(feeder, [5, 17], n_jobs=1).status == "optimal").all()
print(json.dumps([min(run.lower_bound for run in runs), [note for run in runs for note in run.notes]]))
"""
    )
    assert notes == []
    assert 0.998 * best_cost("case14_ieee") < lower <= best_cost("case14_ieee")


def test_the_keys_of_pairs_do_not_overflow():
    large = np.array([70_000], np.int32)
    assert pair_keys(large, large, 70_001).tolist() == [70_000 * 70_002]


def test_a_folder_that_refuses_us_is_asked_once(monkeypatch, tmp_path):
    """On Windows, `tempfile` takes the refusal for a name that is in use."""
    mkdir = mock.Mock(side_effect=PermissionError(13, "Access is denied"))
    monkeypatch.setattr(os, "mkdir", mkdir)
    monkeypatch.setattr(tempfile, "TMP_MAX", 100)
    monkeypatch.setattr(tempfile, "_os", mock.Mock(wraps=os, path=os.path))
    tempfile._os.name = "nt"
    with pytest.raises(ob.InputError, match="Access is denied"), replacing(tmp_path / "proof.gz"):
        pass
    assert mkdir.call_count == 1


def test_a_draft_lies_in_no_private_folder(tmp_path):
    """On Windows it would inherit that, and stay private after the renaming."""
    umask = os.umask(0o022)
    try:
        with replacing(tmp_path / "proof.gz") as draft:
            assert draft.parent.stat().st_mode & stat.S_IROTH
    finally:
        os.umask(umask)


def test_workers_end_with_a_killed_parent_whose_number_never_changes(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os\nos.getppid = lambda: 4\n")
    script = """
import os, socket, sys
from pp_opfbounds.runtime.executors import Processes

def stay(port):
    with socket.create_connection(("127.0.0.1", port)) as connection:
        connection.recv(1)
    os._exit(0)

place = Processes(1)
place.submit(stay, (int(sys.argv[1]),)).result()
"""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(120)  # only so that a failure ends
        command = [sys.executable, "-c", script, str(server.getsockname()[1])]
        with subprocess.Popen(command, cwd=ROOT, env=environment_with(tmp_path), stderr=subprocess.DEVNULL) as parent:
            try:
                worker, _ = server.accept()
            finally:
                parent.kill()
        with worker:
            worker.settimeout(120)
            assert worker.recv(1) == b""


def test_workers_are_told_to_keep_accelerate_to_one_thread(monkeypatch):
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "8")
    place = Processes(1)
    try:
        assert place.submit(os.getenv, ("VECLIB_MAXIMUM_THREADS",)).result() == "1"
    finally:
        place.close()


class Mkl:
    """A thread's own limit, unless it is 0, overrides the one for all, and that overrides OpenMP's."""

    def __init__(self):
        self._shared, self._own, self.openmp = 0, local(), 8

    def MKL_Get_Max_Threads(self):
        return getattr(self._own, "limit", 0) or self._shared or self.openmp

    def MKL_Set_Num_Threads(self, limit):
        self._shared = limit

    def MKL_Set_Num_Threads_Local(self, limit):
        before, self._own.limit = getattr(self._own, "limit", 0), limit
        return before


def test_mkl_is_limited_in_every_thread_and_left_as_it_was(monkeypatch):
    mkl, libraries = Mkl(), mock.MagicMock()
    libraries.info.return_value = [{"internal_api": "mkl", "filepath": "mkl_rt.dll"}]
    libraries.select().limit.return_value = mock.patch.object(mkl, "openmp", 1)
    monkeypatch.setattr(host, "ThreadpoolController", lambda: libraries)
    monkeypatch.setattr(host, "ctypes", mock.Mock(CDLL={"mkl_rt.dll": mkl}.get))
    mkl.MKL_Set_Num_Threads_Local(3)
    with ThreadPoolExecutor(1) as other:

        def limits():
            return mkl.MKL_Get_Max_Threads(), other.submit(mkl.MKL_Get_Max_Threads).result()

        with host.one_blas_thread():
            assert limits() == (1, 1)
        assert limits() == (3, 8)


def test_machine_code_has_no_longer_path_than_byte_code(monkeypatch, tmp_path):
    """Windows allows 260 characters, and the Microsoft Store's Python takes most of them."""
    pytest.importorskip("llvmlite")
    renamed = mock.create_autospec(Path.replace, side_effect=Path.replace)
    monkeypatch.setattr(sys, "pycache_prefix", str(tmp_path))
    monkeypatch.setattr(Path, "replace", renamed)
    cache.remembered(cache.__file__, "Hermitian-a_kernel_with_a_long_name-8", lambda: b"code")
    draft, cached = renamed.call_args.args
    assert max(len(str(draft)), len(str(cached))) <= len(str(cached.with_name("a.cpython-311.pyc")))


def test_nets_are_made_without_what_pandapower_deprecates(monkeypatch):
    """Its coming constructor makes the tables itself, and no longer takes a net to copy."""
    net, create = triangle(), pp.create_empty_network

    def construct(self, net=None, name=None, add_stdtypes=True):
        assert net is None
        self.__setstate__(tables.__getstate__())

    tables = create()
    monkeypatch.setattr(pp.pandapowerNet, "__init__", construct)
    monkeypatch.delattr(pp, "create_empty_network")
    assert new_nets.empty_net().bus.empty
    assert ob.runopp(net).status == "optimal"
    assert "optimal" in ob.certify_scenarios(net, ob.single_outages(net), n_jobs=1).status.tolist()
