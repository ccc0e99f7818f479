"""Each operation on lanes, in a small kernel, against plain numpy."""

import operator
import re
from unittest import mock

import numpy as np
import pytest

from dshdb.jit import kernels, lanes, lowering
from dshdb.jit.kernels import step
from dshdb.jit.lanes import load, single, store
from dshdb.jit.structs import F32, I16, I32, I64, U8
from tests.support import ROOT, python

# For each operation, in the order in which the kernels below write them: its twin in numpy.
INTEGERS = {
    "__add__": operator.add,
    "__sub__": operator.sub,
    "__mul__": operator.mul,
    "__and__": operator.and_,
    "__xor__": operator.xor,
    "__lshift__": lambda a, b: a << 3,
    "__rshift__": lambda a, b: unsigned(a) >> 3,
    "popcount": lambda a, b: np.bitwise_count(unsigned(a)),
    "smaller": lambda a, b: np.minimum(signed(a), signed(b)),
}
WORDS = INTEGERS | {
    "zip_low": lambda a, b: interleave(a[:4], b[:4]),
    "zip_high": lambda a, b: interleave(a[4:], b[4:]),
    "repeat": lambda a, b: np.full(8, b[0]),
}
SHORTS = INTEGERS | {"as_shorts": lambda a, b: a.view(np.uint8).view(np.int16)}
BYTES = INTEGERS | {
    "zip_low_bytes": lambda a, b: interleave(a.reshape(4, 16)[:, :8], b.reshape(4, 16)[:, :8]),
    "zip_high_bytes": lambda a, b: interleave(a.reshape(4, 16)[:, 8:], b.reshape(4, 16)[:, 8:]),
    "look_up": lambda a, b: look_up(a, b),
    "as_bytes": lambda a, b: (a.view(np.int16) << 8).view(np.uint8),
}
SINGLES = {
    "__add__": operator.add,
    "__sub__": operator.sub,
    "__mul__": operator.mul,
    "__truediv__": operator.truediv,
    "larger": lambda a, b: np.where(a > b, a, b),
    "repeat": lambda a, b: np.full(16, b[0]),
}
TESTED_APART = {"load", "load_rest", "store", "equal", "at_most", "fold", "word_sum", "total", "largest", "smallest"}
TESTED_APART |= {"add_product", "add_byte_products", "fold_pair", "to_floats", "least"}
TESTED_APART |= {"load_halves", "load_repeated", "store_bytes"}
ON_NUMBERS = {
    "select",
    "as_u8",
    "as_i16",
    "as_i32",
    "as_u32",
    "as_i64",
    "as_f32",
    "prefetch",
    "into_line",
    "counts_by_word",
}
ON_NUMBERS |= {"bit_count", "lowest_bit", "higher_bits", "single", "float_bits", "from_float_bits"}


def kernel(function):
    """Declare a kernel that `dshdb compile` does not know, since its workers could not find it."""
    with mock.patch.object(kernels, "KERNELS", []):
        return kernels.kernel(function)


def signed(values):
    return values.view(f"i{values.itemsize}")


def unsigned(values):
    return values.view(f"u{values.itemsize}")


def interleave(first, second):
    return np.stack([first, second], -1).ravel()


def look_up(tables, places):
    return np.take_along_axis(tables.reshape(4, 16), places.reshape(4, 16) & 15, 1).ravel()


def to_bits(flags):
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes().ljust(8, b"\0"), "little", signed=True)


def make_pairs(dtype):
    """Yield pairs of vectors: random ones, some with edge values mixed in, and all pairs of constant edge values."""
    random = np.random.default_rng(0)
    count = 64 // np.dtype(dtype).itemsize
    if dtype is np.float32:
        edges = np.array([0.0, -0.0, 1, -1, 1e-45, 3e38, -3e38, np.inf, -np.inf, np.nan], dtype)
        drawn = random.normal(size=(200, 2, count)).astype(dtype)
    else:
        low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
        edges = np.array([0, 1, -1, low, high, high // 2, high // 2 + 1]).astype(dtype)
        drawn = random.integers(low, high, (200, 2, count), dtype, endpoint=True)
    yield from drawn
    yield from np.where(random.random(drawn.shape) < 0.5, drawn, random.choice(edges, drawn.shape))
    yield from ((np.full(count, a), np.full(count, b)) for a in edges for b in edges)


def declare_integer_step(span, vector):
    @step
    def write(a: vector, b: vector, out: span) -> None:
        results = (a + b, a - b, a * b, a & b, a ^ b, a << 3, a >> 3, lanes.popcount(a), lanes.smaller(a, b))
        for at, result in enumerate(results):
            store(out, at * (len(out) // len(results)), result)

    return write


write_words = declare_integer_step(I64, lanes.Words)
write_shorts = declare_integer_step(I16, lanes.Shorts)
write_bytes = declare_integer_step(U8, lanes.Bytes)


@kernel
def on_words(left: I64, right: I64, out: I64) -> tuple[int, int, int, int]:
    a, b = load(left, 0), load(right, 0)
    write_words(a, b, out[: 9 * 8])
    for at, result in enumerate((lanes.zip_low(a, b), lanes.zip_high(a, b), lanes.repeat(right[0]))):
        store(out, (9 + at) * 8, result)
    return lanes.equal(a, b), lanes.at_most(a, b), lanes.smallest(a), lanes.word_sum(a)


@kernel
def on_shorts(left: I16, right: I16, out: I16) -> tuple[int, int, int]:
    a, b = load(left, 0), load(right, 0)
    write_shorts(a, b, out[: 9 * 32])
    store(out, 9 * 32, lanes.as_shorts(lanes.as_bytes(a)))
    return lanes.equal(a, b), lanes.at_most(a, b), lanes.smallest(a)


@kernel
def on_bytes(left: U8, right: U8, out: U8) -> tuple[int, int]:
    a, b = load(left, 0), load(right, 0)
    write_bytes(a, b, out[: 9 * 64])
    store(out, 9 * 64, lanes.zip_low_bytes(a, b))
    store(out, 10 * 64, lanes.zip_high_bytes(a, b))
    store(out, 11 * 64, lanes.look_up(a, b & 15))
    store(out, 12 * 64, lanes.as_bytes(lanes.as_shorts(a) << 8))
    return lanes.equal(a, b), lanes.at_most(a, b)


@kernel
def on_singles(left: F32, right: F32, out: F32) -> tuple[int, int, float, float]:
    a, b = load(left, 0), load(right, 0)
    for at, result in enumerate((a + b, a - b, a * b, a / b, lanes.larger(a, b), lanes.repeat(single(right[0])))):
        store(out, 16 * at, result)
    return lanes.equal(a, b), lanes.at_most(a, b), lanes.largest(a), lanes.total(a)


@kernel
def fold_shorts(shorts: I16, out: I64) -> None:
    store(out, 0, lanes.fold(load(shorts, 0)))


@kernel
def copy_words(words: I64, at: int, number: int, out: I64) -> None:
    store(out, 1, lanes.load_rest(words, at))
    store(out, 9, load(words, 1) + number)
    store(out, 17, number)


def run(function, twins, a, b):
    out = np.zeros((len(twins), len(a)), a.dtype)
    return out, function(a, b, out)


each_type = pytest.mark.parametrize(
    ("dtype", "function", "twins"),
    [
        (np.int64, on_words, WORDS),
        (np.int16, on_shorts, SHORTS),
        (np.uint8, on_bytes, BYTES),
        (np.float32, on_singles, SINGLES),
    ],
    ids=["words", "shorts", "bytes", "singles"],
)


@each_type
def test_vectors_agree_with_numpy(dtype, function, twins):
    for a, b in make_pairs(dtype):
        out, _ = run(function, twins, a, b)
        for found, (name, twin) in zip(out, twins.items(), strict=True):
            with np.errstate(all="ignore"):
                np.testing.assert_array_equal(found, twin(a, b).astype(dtype), name)


@each_type
def test_comparisons_give_a_bit_for_each_lane_and_take_integers_as_signed(dtype, function, twins):
    for a, b in make_pairs(dtype):
        _, (equal, at_most, *_) = run(function, twins, a, b)
        assert equal == to_bits(a == b)
        assert at_most == to_bits(a <= b if dtype is np.float32 else signed(a) <= signed(b))


def test_reductions_agree_with_numpy():
    for a, b in make_pairs(np.int64):
        assert run(on_words, WORDS, a, b)[1][2:] == (a.min(), a.sum())
    for a, b in make_pairs(np.int16):
        assert run(on_shorts, SHORTS, a, b)[1][2] == a.min()
    for a, b in make_pairs(np.float32):
        largest, total = run(on_singles, SINGLES, a, b)[1][2:]
        with np.errstate(all="ignore"):
            by_halves = a.reshape(2, 2, 2, 2).sum(0).sum(0).sum(0).sum(0)
        np.testing.assert_equal(total + 0.0, float(by_halves) + 0.0)
        assert largest == a.max() or np.isnan(a).any()


def test_fold_adds_the_quarters_as_unsigned_numbers():
    out = np.zeros(8, np.int64)
    for a, _ in make_pairs(np.int16):
        fold_shorts(a, out)
        assert out.tolist() == unsigned(a).reshape(4, 8).sum(0).tolist()


@pytest.mark.parametrize("at", range(10))
def test_loads_and_stores_need_no_alignment_and_stay_in_their_place(at):
    words = np.arange(1, 30)[:10]
    out = np.full(26, -1)
    copy_words(words, at, 100, out)
    assert out.tolist() == [-1, *np.pad(words, (0, 8))[at : at + 8], *(words[1:9] + 100), *[100] * 8, -1]


def test_look_up_gives_the_same_without_avx2(monkeypatch):
    @kernel
    def portable(tables: U8, places: U8, out: U8) -> None:
        store(out, 0, lanes.look_up(load(tables, 0), load(places, 0)))

    monkeypatch.setattr(lowering, "has_feature", lambda name: False)
    out = np.zeros(64, np.uint8)
    for a, b in make_pairs(np.uint8):
        portable(a, b & 15, out)
        assert out.tolist() == look_up(a, b).tolist()


def compile_quantising_steps(case):
    def run_steps(halves: I16, ints: I32, tables: U8, floats: F32, out: F32, out_bytes: U8) -> None:
        for at in range(0, len(halves), 16):
            store(out, 80 + at, lanes.load_halves(halves, at))
        sums = lanes.add_byte_products(load(ints, 0), lanes.load_repeated(ints, 16), load(tables, 0))
        store(out, 0, lanes.to_floats(sums))
        store(out, 16, lanes.fold_pair(load(halves, 0), load(halves, len(halves) - 32)))
        store(out, 32, lanes.add_product(load(floats, 0), load(floats, 16), load(floats, 32)))
        store(out, 48, lanes.zip_high(load(floats, 0), load(floats, 16)))
        store(out, 64, lanes.least(load(floats, 0)))
        store(out_bytes, 0, lanes.look_up(load(tables, 0), load(tables, 64) & 15))
        lanes.store_bytes(out_bytes, 64, load(floats, 0))

    run_steps.__qualname__ += case
    return kernel(run_steps)


@pytest.mark.parametrize("lacking", ["", "avx512vnni", "avx512vnni avx512bw", "avx512vnni avx512bw avx2 f16c neon"])
def test_the_operations_of_the_float_index_agree_with_numpy_on_any_processor(lacking, monkeypatch):
    has_feature = lowering.has_feature
    monkeypatch.setattr(lowering, "has_feature", lambda name: name not in lacking.split() and has_feature(name))
    random = np.random.default_rng(0)
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    halves = random.permutation(halves[np.isfinite(halves)])
    four, tables = np.array([127, 127, 0, 5], np.uint8), random.integers(256, size=128, dtype=np.uint8)
    tables[:8] = [127] * 4 + [128] * 4
    ints = np.append(random.integers(-9999, 9999, 16, np.int32), four.view(np.int32))
    floats = random.uniform(0, 256, (3, 16)).astype(np.float32)
    out, out_bytes = np.zeros(80 + len(halves), np.float32), np.zeros(81, np.uint8)
    compile_quantising_steps(lacking.replace(" ", "_"))(halves.view(np.int16), ints, tables, floats, out, out_bytes)
    assert out[80:].tobytes() == halves.astype(np.float32).tobytes()
    assert out[:16].tolist() == (ints[:16] + tables[:64].view(np.int8).reshape(16, 4) @ four.astype(int)).tolist()
    ends = np.array([halves[:32], halves[-32:]]).view(np.uint16)
    assert out[16:32].tolist() == ends.reshape(2, 4, 8).sum(1).ravel().tolist()
    assert out[32:48] == pytest.approx(floats[0] + floats[1] * floats[2], rel=1e-6)
    assert out[48:65].tolist() == [*interleave(floats[0, 8:], floats[1, 8:]), floats[0].min()]
    assert out_bytes.tolist() == [*look_up(tables[:64], tables[64:]), *floats[0].astype(int), 0]


def test_no_public_operation_is_left_out():
    functions = {name for name, value in vars(lanes).items() if isinstance(value, type(load)) and name[0] != "_"}
    operators = {name for name in vars(lanes.Lanes) if name.startswith("__") and callable(vars(operator).get(name))}
    assert functions | operators == {*WORDS, *SHORTS, *BYTES, *SINGLES, *TESTED_APART, *ON_NUMBERS}


def test_the_example_of_a_kernel_runs(tmp_path):
    page = (ROOT / "docs/contributing.md").read_text().partition("## Writing a kernel")[2]
    example, shown = re.search(r"```py\n(.*?)```\n\n```text\n(.*?)```", page, re.DOTALL).groups()
    (tmp_path / "hamming.py").write_text(example)
    code = """
import contextlib, io, sys
sys.path.insert(0, sys.argv[1])
with contextlib.redirect_stdout(io.StringIO()) as printed:
    import hamming
assert printed.getvalue() == sys.argv[2], printed.getvalue()
"""
    python(code, tmp_path, shown)
