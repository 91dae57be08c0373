"""The emulator itself: it computes what CUDA specifies, and refuses what CUDA forbids."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.emulator import ptx
from tests.emulator.launch import ORDERS
from tests.emulator.streams import GLOBAL, RELAXED, THREAD_LOCAL
from tests.helpers import ROOT, run_script


def run(cupy, body, values, threads=32, blocks=1):
    kernel = cupy.RawKernel(
        f'extern "C" __global__ void k(int* a) {{ int t = threadIdx.x; {body} }}', "k"
    )
    with cupy.cuda.using_allocator(None):  # A pool would put valid memory right after the array.
        array = cupy.asarray(values, np.int32)
    kernel((blocks,), (threads,), (array,))
    return array.get()


def test_cupys_own_kernels_match_numpy(cupy, machine, rng):
    host = rng.normal(size=(37, 41)).astype(np.float32)
    device = cupy.asarray(host)
    np.testing.assert_allclose(
        (device * 3 + device.T.T).sum(axis=0).get(), (host * 4).sum(axis=0), atol=1e-4
    )
    np.testing.assert_array_equal(cupy.cumsum(device > 0).get(), np.cumsum(host > 0))


def test_warp_operations(cupy, machine, rng):
    values = rng.integers(100, size=32)
    ballot = np.packbits(values % 2, bitorder="little").view("<i4")
    np.testing.assert_array_equal(
        run(cupy, "a[t] = __ballot_sync(~0u, a[t] & 1);", values), ballot.repeat(32)
    )
    np.testing.assert_array_equal(
        run(cupy, "a[t] = __shfl_xor_sync(~0u, a[t], 5);", values), values[np.arange(32) ^ 5]
    )
    np.testing.assert_array_equal(
        run(cupy, "a[t] = __shfl_up_sync(~0u, a[t], 1);", values), [values[0], *values[:-1]]
    )


def test_calls_return_to_where_they_came_from(cupy, machine, rng):
    source = """
__device__ __noinline__ int2 both(int2 pair) { return {pair.y, __shfl_xor_sync(~0u, pair.x, 1)}; }
__device__ __noinline__ int twice(int value) { return both(both({value, 7})).x + value; }
extern "C" __global__ void k(int* a) {
  a[threadIdx.x] = twice(a[threadIdx.x]) + 1000 * both({0, twice(threadIdx.x)}).x;
}"""
    values, lanes = rng.integers(100, size=32, dtype=np.int32), np.arange(32)
    array = cupy.asarray(values)
    cupy.RawKernel(source, "k")((1,), (32,), (array,))
    expected = values + values[lanes ^ 1] + 1000 * (lanes + (lanes ^ 1))
    np.testing.assert_array_equal(array.get(), expected)


SHARED_SUM = (
    "__shared__ int s[2]; if (t < 2) s[t] = 0; __syncthreads(); ADD; __syncthreads();"
    "if (t == 0) atomicAdd(a + 1, s[0]);"
)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("racy", "atomic"),
    [
        ("a[1] += 1;", "atomicAdd(a + 1, 1);"),
        ("volatile int* v = a; v[1] = v[1] + 1;", "atomicAdd(a + 1, 1);"),
        (SHARED_SUM.replace("ADD", "s[a[0]] += 1"), SHARED_SUM.replace("ADD", "atomicAdd(s, 1)")),
    ],
    ids=["global", "volatile", "shared"],
)
def test_a_race_loses_updates_and_an_atomic_does_not(cupy, machine, order, racy, atomic):
    with machine.scheduled(order=order):
        assert run(cupy, racy, [0, 0], 64, 3)[1] < 192
    with machine.scheduled(order=order, strict=True):
        assert run(cupy, atomic, [0, 0], 64, 3)[1] == 192


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("body", "cure", "blocks", "fault"),
    [
        ("__shared__ int s[64]; s[t] = 0; CURE; a[t] = s[t ^ 32];", "__syncthreads()", 1, "shared"),
        ("__shared__ int s[64]; s[t] = 0; CURE; a[t] = s[t ^ 1];", "__syncwarp()", 1, "shared"),
        ("int v = a[t ^ 32]; CURE; a[t] = v;", "__syncthreads()", 1, "global memory race"),
        ("CURE; if (t == 0) a[0] = 0;", "a += blockIdx.x", 9, "global memory race"),
        ("CURE; if (t) atomicAdd(a, 0); else a[9] = a[0];", "a += t > 0", 1, "global memory race"),
        ("char* c = (char*)a; CURE; c[t / 2] = 0;", "t *= 2", 1, "global memory race"),
        ("CURE; if (t != 3) a[t] = __shfl_up_sync(~0u, 0, 1);", "t += 4", 1, "takes no part"),
    ],
)
def test_hazards_are_faults_even_if_harmless(cupy, machine, order, body, cure, blocks, fault):
    with machine.scheduled(order=order, strict=True):
        with pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match=fault):
            run(cupy, body.replace("CURE", ""), np.zeros(99), 64, blocks)
        assert not run(cupy, body.replace("CURE", cure), np.zeros(99), 64, blocks).any()


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("a[t + 1] = 1;", "out of bounds"),
        ("__shared__ volatile int s[32]; s[t + a[0]] = 1; a[t] = s[0];", "out of bounds"),
        ("if (t) __syncthreads(); else a[0] = __ballot_sync(~0u, 1);", "deadlock"),
        ("while (*(volatile int*)a);", "step budget"),
    ],
)
def test_faults_are_reported(cupy, machine, body, fault):
    with (
        machine.scheduled(block_budget=100_000),
        pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match=fault),
    ):
        run(cupy, body, np.full(32, 500))


def test_counts_tell_coalesced_from_scattered(cupy, machine):
    for stride, sectors in ((1, 4), (8, 32)):
        with machine.scheduled(count_sectors=True), machine.recording() as record:
            run(cupy, f"a[t * {stride}] = t;", np.zeros(256))
        assert (record.total("global_bytes"), record.total("sectors")) == (128, sectors)


def test_diverging_lanes_cost_a_whole_warp(cupy, machine):
    def counts(turns):
        with machine.scheduled(count_issues=True), machine.recording() as record:
            run(cupy, "for (int i = a[t]; i--;) ((volatile int*)a)[t] = i;", turns)
        return record.total("instructions"), record.total("warp_issues")

    all_lanes, one_lane = counts(np.full(32, 400)), counts(np.r_[400, np.zeros(31)])
    assert all_lanes[0] == 32 * all_lanes[1] and one_lane[0] < all_lanes[0] / 10
    assert one_lane[1] == all_lanes[1]


def test_copies_are_counted_in_bytes(cupy, machine):
    with machine.recording() as record:
        cupy.asarray(np.zeros(1000, np.int32)).copy()[:10].get()
    assert (record.bytes_copied(), record.bytes_copied("device to host")) == (4040, 40)


def test_a_missing_synchronisation_gives_stale_data(cupy, machine):
    array = cupy.zeros(4, np.int32)
    array.get()
    with cupy.cuda.Stream(non_blocking=True) as stream:
        array += 1
    assert array.get().sum() == 0
    stream.synchronize()
    assert array.get().sum() == 4


@pytest.mark.parametrize("call", ["allocate", "query"])
@pytest.mark.parametrize(
    ("mode", "same_thread", "allowed"),
    [
        (GLOBAL, True, False),
        (GLOBAL, False, False),
        (THREAD_LOCAL, True, False),
        (THREAD_LOCAL, False, True),
        (RELAXED, True, True),
        (RELAXED, False, True),
    ],
)
def test_capture_modes_are_enforced(cupy, machine, call, mode, same_thread, allowed):
    stream, event = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Event()
    unsafe = {"allocate": lambda: cupy.cuda.Memory(8), "query": lambda: event.done}[call]
    refusal = pytest.raises(cupy.cuda.runtime.CUDARuntimeError, match="Invalidated")
    stream.begin_capture(mode)
    with ThreadPoolExecutor(1) as pool, contextlib.suppress(cupy.cuda.runtime.CUDARuntimeError):
        _kept = unsafe() if same_thread else pool.submit(unsafe).result()
    with contextlib.nullcontext() if allowed else refusal:
        stream.end_capture()


def test_an_unknown_instruction_is_refused(machine):
    from tests.emulator.translate import translate

    with pytest.raises(ptx.UnsupportedPtxError, match="frobnicate"):
        translate(
            ptx.parse(".visible .entry k()\n{\n.reg .b32 %r<2>;\nfrobnicate.b32 %r1, 1;\nret;\n}\n")
        )


def test_any_script_runs_with_the_device_present(machine, tmp_path):
    (tmp_path / "user.py").write_text(
        "import sys, cupy\nprint(cupy.arange(int(sys.argv[1])).sum())"
    )
    assert run_script(ROOT / "scripts/emulate.py", tmp_path / "user.py", 5).strip() == "10"
    assert "cuda,true,true" in run_script(
        ROOT / "scripts/emulate.py", "-m", "gpu_percolation", "info", "--format", "csv"
    )
