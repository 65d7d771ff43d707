"""The stand-in computes what the PTX means, and catches what it leaves undefined."""

import ctypes

import pytest
import torch

from tests.standin import DeviceFault, simulated_gpu
from tests.standin.probes import DOUBLED, READ_ENTRY, probe

SPACES = ["global", "shared", "dynamic", "local", "parameter"]


def launch(kernel, threads, *arguments, blocks=1, shared_bytes=0, architecture=80):
    with simulated_gpu(architecture) as gpu:
        gpu.new_device().launch(kernel, blocks, threads, shared_bytes, arguments)


@pytest.mark.parametrize(("entry", "dtype"), [("single_functions", torch.float32), ("double_functions", torch.float64)])
def test_the_maths_library_is_right_to_a_few_units_in_the_last_place(entry, dtype):
    x, y = 3 * torch.randn(200, dtype=dtype), (5 * torch.randn(200, dtype=dtype)).exp().clamp(1e-4, 1e5)
    x[:4], y[:4] = torch.tensor([0, torch.inf, -torch.inf, torch.nan]), torch.tensor([1, 0, torch.inf, 2])
    x[4], y[4] = 2, 2.0**40  # The sine of this takes the slow path, through a table and local memory.
    out = torch.empty(18, 200, dtype=dtype)
    launch(probe(entry, "PPP"), 50, x, y, out, blocks=4)
    a, b = x.double(), y.double()
    expected = [a.exp(), b.log(), b.log1p(), a.expm1(), b**a, b.sqrt(), b.rsqrt(), a / b, (x * y).double().sin()]
    expected += [a.atan2(b), a.floor(), a.round(), a.fmin(b), a.fmax(b), a.exp2(), b.log2(), a.tanh(), b.copysign(a)]
    limits = torch.finfo(dtype)
    torch.testing.assert_close(
        out, torch.stack(expected).to(dtype), rtol=4 * limits.eps, atol=limits.tiny, equal_nan=True
    )


def test_integer_arithmetic_is_that_of_c():
    def quotient(a, b):
        return abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)

    def results(a, b):
        c, d = ctypes.c_int32(a).value, ctypes.c_int32(b).value
        u, v = c % 2**32, d % 2**32
        found = [quotient(a, b), a - b * quotient(a, b), quotient(c, d), c - d * quotient(c, d), u // 7, quotient(c, 7)]
        found += [a * b >> 64, c * d, a >> (d & 63), c >> (d & 31), u >> (d & 31), min(c, d), max(u, v)]
        found += [(a % 2**64).bit_count(), 32 - u.bit_length(), ctypes.c_int16(c).value, c < d]
        return [
            *found,
            u & 0xFFFF | (v & 0xFFFF) << 16,
            (u | v << 32) >> 8 & 2**32 - 1,
            int(ctypes.c_float(c).value),
            abs(c),
        ]

    x, y = torch.randint(-(2**62), 2**62, (2, 96)) >> torch.randint(50, (2, 96))
    out = torch.empty(21, 96, dtype=torch.int64)
    launch(probe("integers", "PPP"), 96, x, y, out)
    assert out.T.tolist() == [results(a, b) for a, b in zip(x.tolist(), y.tolist(), strict=True)]


def test_directed_rounding_halves_approximation_and_flushing():
    x, out = 20 * torch.randn(256), torch.empty(5, 256)
    launch(probe("roundings", "PP"), 256, x, out)
    down, up, doubled_half, power, flushed = out
    assert ((down <= x.double() ** 2) & (x.double() ** 2 <= up) & (up <= down.nextafter(up))).all()
    assert torch.equal(doubled_half, 2 * x.half().float())
    exact = x.double().exp2()
    assert ((power - exact).abs() <= 2**-23 * exact).all()
    assert not torch.equal(power, exact.float())
    assert not flushed.any()


def test_collectives_gather_lanes_that_have_diverged():
    def steps(n):
        return 0 if n <= 1 else 1 + steps(3 * n + 1 if n % 2 else n // 2)

    out, total = torch.empty(9, 64, dtype=torch.int32), torch.zeros(2, dtype=torch.int32)
    launch(probe("collectives", "PP"), 64, out, total, blocks=3)
    own = [steps(t) if t % 3 else -t for t in range(64)]
    for t, found in enumerate(out.T.tolist()):
        warp = own[t // 32 * 32 :][:32]
        ballot = ctypes.c_int32(sum((value > 9) << lane for lane, value in enumerate(warp))).value
        shuffled = [
            own[t ^ 5] * (t % 32 < 16),
            own[t - 3 * (t % 32 >= 3)],
            own[t + 3 * (t % 8 < 5)],
            own[t // 16 * 16 + 2],
        ]
        assert found == [own[t], own[63 - t], sum(value & 1 for value in own), *shuffled, ballot, max(warp) > 110]
    assert total.tolist() == [3 * sum(own), max(own)]


def tensor_core_product(a, b, c, architecture=80, waits=True):
    out = c.clone()
    launch(probe("product", "PP?"), 32, torch.cat([a, b]).half(), out, waits, architecture=architecture)
    return out


@pytest.mark.parametrize("architecture", [75, 80])
def test_tensor_cores_multiply_matrices(architecture):
    a, b, c = (torch.randint(-99, 99, shape).float() for shape in ((16, 16), (8, 16), (16, 8)))
    assert torch.equal(tensor_core_product(a, b, c, architecture), a @ b.T + c)


def test_tensor_cores_cut_off_each_term_and_the_sum():
    a, b, c = torch.zeros(16, 16), torch.full((8, 16), 2.0**-12), torch.ones(16, 8)
    a[0, :8] = 2**-13  # Eight products of a quarter of a unit in the last place are each lost.
    a[1, :3] = 2**-12  # Three halves of a unit are kept, and their sum is rounded down.
    a[2, 0] = torch.inf
    assert tensor_core_product(a, b, c)[:3, 0].tolist() == [1, 1 + 2**-23, torch.inf]


def test_a_copy_that_is_not_waited_for_has_not_landed():
    assert tensor_core_product(torch.ones(16, 16), torch.ones(8, 16), torch.ones(16, 8), waits=False).isnan().all()


def read_entry(space, index):
    out = torch.zeros(1)
    launch(READ_ENTRY, 1, torch.arange(4.0), 0, 1, 2, 3, SPACES.index(space), index, out, shared_bytes=16)
    return out.item()


@pytest.mark.parametrize("space", SPACES)
def test_each_space_is_bounded(space):
    assert read_entry(space, 2) == 2
    # PTX has one variable for all of a function's local arrays, which here take 64 bytes.
    for index in (-16, 16) if space == "local" else (-1, 4):
        with pytest.raises(DeviceFault, match=r"read_entry: out of bounds.* on line \d+"):
            read_entry(space, index)


@pytest.mark.parametrize("space", ["shared", "dynamic", "local"])
def test_memory_that_was_never_written_is_poisoned(space):
    assert torch.tensor(read_entry(space, 3)).isnan()


def test_a_misaligned_vector_is_caught():
    with pytest.raises(DeviceFault, match="misaligned: 8 bytes"):
        launch(DOUBLED, 1, torch.ones(3)[1:], torch.empty(2))


@pytest.mark.parametrize(
    "make", [lambda: torch.ones(2, device="cpu"), lambda: torch.ones(2).data_ptr()], ids=["host", "freed"]
)
def test_only_live_memory_of_the_device_can_be_reached(make):
    with pytest.raises(DeviceFault, match="out of bounds"), simulated_gpu() as gpu:
        gpu.new_device().launch(DOUBLED, 1, 1, 0, (torch.empty(2), make()))


def test_a_barrier_that_part_of_a_warp_skips_is_caught():
    kernel, out = probe("divergent_barrier", "Pi"), torch.arange(32, dtype=torch.int32)
    launch(kernel, 32, out, 32)
    assert out.tolist() == [t ^ 1 for t in range(32)]
    with pytest.raises(DeviceFault, match="divergence"):
        launch(kernel, 32, out, 16)


def test_a_missing_barrier_is_caught_whatever_the_answer():
    kernel, out = probe("pass_on", "P?"), torch.empty(32, dtype=torch.int32)
    launch(kernel, 64, out, True)
    assert out.tolist() == list(range(31, -1, -1))
    with pytest.raises(DeviceFault, match="race"):
        launch(kernel, 64, out, False)


def test_a_read_only_load_of_what_the_launch_wrote_is_caught():
    kernel, out = probe("shift_along", "PP"), torch.zeros(3, dtype=torch.int32)
    launch(kernel, 1, out.clone(), out, blocks=2)
    assert out.tolist() == [0, 1, 1]
    with pytest.raises(DeviceFault, match="stale"):
        launch(kernel, 1, *[torch.zeros_like(out)] * 2, blocks=2)


@pytest.mark.parametrize("opcode", ["frob.f32", "add.sat.f32"])
def test_an_unknown_instruction_or_modifier_is_refused(opcode):
    with pytest.raises(DeviceFault, match=f"unknown instruction {opcode}"), simulated_gpu() as gpu:
        gpu.rewrite_ptx = lambda _, ptx: ptx.replace("add.ftz.f32", opcode)
        gpu.new_device().launch(DOUBLED, 1, 1, 0, (torch.ones(2), torch.empty(2)))
