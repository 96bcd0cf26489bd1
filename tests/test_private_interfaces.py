"""What volrecon relies on beyond its dependencies' documented interfaces. A failure names the file to adapt."""

import argparse
import copy
import importlib
import inspect
import io
import subprocess
import sys
from contextlib import contextmanager

import numba
import numpy as np
import pytest
from samples import write_compound_file


@contextmanager
def relied_on(file, what):
    try:
        yield
    except Exception as problem:
        pytest.fail(f"volrecon/{file} relies on this, which no longer holds: {what}. ({problem!r})")


@pytest.mark.parametrize(
    ("file", "module", "names"),
    [
        ("_kernels/isa.py", "numba.core.codegen", ["get_host_cpu_features"]),
        ("_kernels/vector.py", "numba.core.base", ["BaseContext"]),
        ("_kernels/vector.py", "numba.core.cgutils", ["get_or_insert_function", "unpack_tuple", "voidptr_t"]),
        ("_kernels/vector.py", "numba.core.datamodel", ["DataModelManager"]),
        ("_kernels/vector.py", "numba.core.typing", ["Context"]),
        ("_kernels/vector.py", "numba.core.typing.templates", ["AbstractTemplate", "Signature", "infer_global"]),
        ("_execution/resources.py", "dask.system", ["CPU_COUNT"]),
        ("_execution/resources.py", "distributed.system", ["MEMORY_LIMIT"]),
    ],
)
def test_internal_names(file, module, names):
    for name in names:
        with relied_on(file, f"{module} has {name}"):
            getattr(importlib.import_module(module), name)


def test_numba_lists_the_processors_features():
    with relied_on("_kernels/isa.py", "numba gives the features as '+name,-name', and config.CPU_FEATURES exists"):
        from numba.core.codegen import get_host_cpu_features

        assert all(feature[0] in "+-" for feature in get_host_cpu_features().split(",") if feature)
        assert isinstance(numba.config.CPU_FEATURES, str | None)


def test_numba_compiles_helpers_without_reference_counts_or_wrappers():
    def first(arrays):
        chosen = arrays[0] if len(arrays[0]) else arrays[1]
        return chosen[0]

    def code(helper):
        numba.njit(lambda arrays: helper(arrays))((np.ones(1), np.ones(1)))
        return helper.inspect_llvm(helper.signatures[0])

    with relied_on("_kernels/jit.py", "numba honours _nrt, forceinline, no_cpython_wrapper and no_cfunc_wrapper"):
        from volrecon._kernels.jit import inline

        usual = code(numba.njit(no_cpython_wrapper=False)(first))
        helper = code(inline(first))
        for mark in ("NRT_", "cpython", "cfunc"):
            assert mark in usual
            assert mark not in helper
        assert "alwaysinline" in helper
        with pytest.raises(numba.core.errors.NumbaError):
            inline(lambda: np.zeros(3).sum()).compile(())


def _doubled(x):
    return 2 * x


def test_numba_reads_its_cache_folder_when_a_function_is_decorated(tmp_path, monkeypatch):
    with relied_on("_kernels/jit.py", "setting numba.config.CACHE_DIR decides where .nbi and .nbc files go"):
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
        numba.njit([(numba.int64,)], cache=True)(_doubled)
        assert {file.suffix for file in tmp_path.rglob("*.nb?")} == {".nbi", ".nbc"}


@pytest.mark.parametrize("instruction_set", ["avx512", "avx2", "portable"])
def test_llvm_lowers_the_vector_operations(instruction_set, monkeypatch):
    with relied_on("_kernels/vector.py", f"numba's lowering interface and LLVM's intrinsics for {instruction_set}"):
        from volrecon._kernels import isa, vector

        if instruction_set not in isa.available():
            pytest.skip(f"this processor has no {instruction_set}")
        monkeypatch.setenv("VOLRECON_KERNEL", instruction_set)

        @numba.njit
        def interpolate(numbers, table, results):
            lanes = vector.from_tuple(numbers)
            source = vector.pointer(table)
            vector.prefetch(source, 0)
            places = vector.fma(lanes, 1.75, 0.25)
            low = vector.load(lanes, source, 0)
            high = vector.load(lanes, source, vector.width(lanes))
            _, above = vector.gather_pairs(source, vector.whole(places))
            below = vector.pick(low, high, vector.whole(places))
            vector.store(vector.pointer(results), 0, below + (above - below) * vector.fraction(places))

        numbers = isa.lane_numbers()
        table = np.arange(40, dtype="f4") ** 2
        results = np.zeros(len(numbers), "f4")
        interpolate(numbers, table, results)
        np.testing.assert_array_equal(results, np.interp(1.75 * np.array(numbers) + 0.25, np.arange(40), table))


def test_numba_starts_without_scipys_blas_and_leaves_it_usable():
    script = """
import sys
from volrecon._execution.worker import _load_libraries
_load_libraries()
assert "scipy.linalg" not in sys.modules, "scipy.linalg was loaded all the same"
import scipy.linalg
assert scipy.linalg.solve([[2.0]], [4.0]) == 2
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    with relied_on("_execution/worker.py", "numba does without scipy.linalg if cython_blas cannot be imported"):
        assert result.returncode == 0, result.stderr


def test_argparse_asks_its_matcher_what_is_a_negative_number():
    with relied_on("_cli/parser.py", "ArgumentParser._negative_number_matcher decides whether -5,0,0 is a value"):
        from volrecon._cli.parser import _Parser

        assert hasattr(argparse.ArgumentParser(), "_negative_number_matcher")
        parser = _Parser("test")
        parser.add_argument("--at")
        assert parser.parse_args(["--at", "-5,0,0"]).at == "-5,0,0"


def test_olefile_reads_through_the_file_that_it_is_given(tmp_path):
    olefile = pytest.importorskip("olefile")
    content = np.arange(4096, dtype="<u2")
    write_compound_file(tmp_path / "file", {"Folder": {"Stream": content}})
    with relied_on("_formats/readers/zeiss.py", "a copy of an OleFileIO reads from its fp; nb_sect and sectorsize"):
        with open(tmp_path / "file", "rb") as file:
            streams = copy.copy(olefile.OleFileIO(file))
        with open(tmp_path / "file", "rb") as streams.fp:
            assert streams.openstream("Folder/Stream").read() == content.tobytes()
        assert content.nbytes <= streams.nb_sect * streams.sectorsize <= (tmp_path / "file").stat().st_size


def test_tifffile_tells_where_pixels_and_tags_lie():
    import tifffile

    image = np.arange(40 * 48, dtype="<u2").reshape(40, 48)
    plain = io.BytesIO()
    tiled = io.BytesIO()
    tifffile.imwrite(plain, image, description="a remark of some length", metadata=None)
    tifffile.imwrite(tiled, image, tile=(16, 16), compression="zlib")
    content = plain.getvalue()
    with relied_on("_formats/readers", "TiffPage.is_final, chunked and dataoffsets, and TiffTag.valueoffset"):
        page = tifffile.TiffFile(io.BytesIO(content), is_ome=False, is_mmstack=False).pages[0]
        tag = page.tags["ImageDescription"]
        assert page.is_final
        assert content.startswith(image.tobytes(), page.dataoffsets[0])
        assert content[tag.valueoffset :][: tag.valuebytecount] == b"a remark of some length\0"
        page = tifffile.TiffFile(io.BytesIO(tiled.getvalue())).pages[0]
        assert not page.is_final
        assert np.prod(page.chunked) == len(page.dataoffsets) == len(page.databytecounts) == 9


def test_pydicom_leaves_a_private_value_as_bytes():
    pydicom = pytest.importorskip("pydicom")
    dataset = pydicom.Dataset()
    dataset.Modality = "CT"
    dataset.add_new(0x70311001, "FL", 1.5)
    file = io.BytesIO()
    dataset.save_as(file, implicit_vr=False, little_endian=True)
    with relied_on("_formats/readers/dicom_tags.py", "get_item(keep_deferred=True) gives an element's own bytes"):
        read = pydicom.dcmread(io.BytesIO(file.getvalue()), force=True)
        assert read.get_item(0x70311001, keep_deferred=True).value == np.array(1.5, "<f4").tobytes()


def test_dasks_helpers_for_blocks():
    import dask.array

    with relied_on("_scan/lazy.py", "dask.array.core.slices_from_chunks lists the blocks in C order"):
        from dask.array.core import slices_from_chunks

        assert slices_from_chunks(((2, 1), (3, 1))) == [
            np.s_[0:2, 0:3],
            np.s_[0:2, 3:4],
            np.s_[2:3, 0:3],
            np.s_[2:3, 3:4],
        ]
    with relied_on("_scan/lazy.py", "dask.array.utils.meta_from_array shows that blocks are masked"):
        from dask.array.utils import meta_from_array

        assert isinstance(meta_from_array(dask.array.from_array(np.ma.zeros(3), asarray=False)), np.ma.MaskedArray)


def test_dask_knows_the_settings_of_the_local_cluster():
    import dask
    import distributed  # noqa: F401

    from volrecon._execution.local_cluster import DASK_SETTINGS

    for setting in DASK_SETTINGS:
        with relied_on("_execution/local_cluster.py", f"dask has the setting {setting}"):
            dask.config.get(setting, config=dask.config.merge(*dask.config.defaults))


def test_a_zarr_store_shows_its_file_system():
    from fsspec.implementations.memory import MemoryFileSystem
    from zarr.storage import FsspecStore

    with relied_on("_formats/zarr_scan.py", "an FsspecStore has path and fs, and a wrapped fs has sync_fs"):
        store = FsspecStore.from_url("memory://folder/scan.zarr")
        assert isinstance(store.fs.sync_fs, MemoryFileSystem)
        assert store.path == "/folder/scan.zarr"


def test_zarr_runs_a_coroutine_on_its_own_loop():
    """`present_files` asks a store that cannot list. Its connections belong to zarr's loop."""
    import zarr

    from volrecon._formats.checked_store import present_files

    array = zarr.create_array({}, data=np.array([1, 0, 1]), chunks=(1,))
    assert present_files(array, None).tolist() == [True, False, True], "zarr.core.sync or store_path has changed"


def test_dask_keeps_its_web_server_where_the_local_cluster_stops_it():
    from distributed.node import ServerNode

    assert "self.http_server" in inspect.getsource(ServerNode.start_http_server), "see local_cluster.py and worker.py"
