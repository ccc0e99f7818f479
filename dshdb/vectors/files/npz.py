"""numpy's .npy and .npz files, and our export, which is a .npz.

An export holds `ids`, and either `vectors` or the arrays of `scipy.sparse.save_npz`. The member `metadata.msgpack`
holds a map for each row.
"""

import contextlib
import lzma
import shutil
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import IO

import msgpack
import numpy as np
from numpy.typing import DTypeLike

from dshdb.base import limits, output, progress
from dshdb.base.arrays import Array, offsets_of
from dshdb.base.errors import Error, InputError, from_os
from dshdb.base.metadata import Metadata
from dshdb.storage import ids as id_bytes
from dshdb.storage.ids import Id
from dshdb.storage.rows import Batch
from dshdb.vectors import inputs
from dshdb.vectors.codec import SparseCodec, VectorCodec
from dshdb.vectors.files.layout import Chunk
from dshdb.vectors.inputs import SparseTable

_METADATA = "metadata.msgpack"
_EMPTY_MAP = b"\x80"
_CHUNK_ROWS = 1 << 14
_MOST_EMPTY_ROWS = 1 << 22  # such rows cost a file nothing, and a database memory


def _member(archive: zipfile.ZipFile, name: str, dtype: DTypeLike, shape: tuple[int, ...]) -> IO[bytes]:
    """Floats are stored as they are: deflating them would take most of an export's time, and save a few percent."""
    entry = zipfile.ZipInfo(f"{name}.npy") if np.dtype(dtype).kind == "f" else f"{name}.npy"
    member = archive.open(entry, "w", force_zip64=True)
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, header)
    return member


def write(path: Path, codec: VectorCodec, batches: Iterable[Batch]) -> None:
    with output.atomic_write(path) as file, contextlib.ExitStack() as stack:
        # A zip file takes one member at a time, so the large ones wait in files of their own.
        spools = {
            name: stack.enter_context(tempfile.TemporaryFile(dir=Path(path).parent))
            for name in ("vectors", "indices", "data", _METADATA)
        }
        ids = []
        counts = [np.empty(0, np.int64)]
        for batch in (batch for batch in batches if len(batch.ids)):
            ids += id_bytes.decode(batch.ids)
            if isinstance(table := codec.unpack(batch.records), SparseTable):
                counts.append(np.diff(table.offsets))
                spools["indices"].write(table.positions.tobytes())
                spools["data"].write(table.symbols.tobytes())
            else:
                spools["vectors"].write(table.tobytes())
            spools[_METADATA].writelines(row or _EMPTY_MAP for row in batch.metadata.tolist())
            progress.report("exporting", len(ids))
        archive = zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1)
        try:
            _assemble(archive, codec, ids, offsets_of(np.concatenate(counts)), spools)
            archive.close()
        finally:
            archive.fp = None  # after Ctrl-C, closing it would fail on a member that is half open


def _assemble(
    archive: zipfile.ZipFile, codec: VectorCodec, ids: list[Id], offsets: Array, spools: Mapping[str, IO[bytes]]
) -> None:
    id_type = f"<U{max(len(str(id)) for id in ids)}" if ids and isinstance(ids[0], str) else "<i8"
    with _member(archive, "ids", id_type, (len(ids),)) as member:
        for first in range(0, len(ids), _CHUNK_ROWS):
            member.write(np.array(ids[first : first + _CHUNK_ROWS], id_type).tobytes())
    large: dict[str, tuple[str, tuple[int, ...]]] = {"vectors": (codec.precision or "u1", (len(ids), codec.width))}
    if isinstance(codec, SparseCodec):
        large = {"indices": ("<i4", (int(offsets[-1]),)), "data": ("u1", (int(offsets[-1]),))}
        for name, array in (
            ("indptr", offsets),
            ("shape", np.array([len(ids), codec.length])),
            ("format", np.array(b"csr")),
        ):
            with _member(archive, name, array.dtype, array.shape) as member:
                member.write(array.tobytes())
    for name in (*large, _METADATA):
        with (
            _member(archive, name, *large[name])
            if name in large
            else archive.open(name, "w", force_zip64=True) as member
        ):
            spools[name].seek(0)
            shutil.copyfileobj(spools[name], member, 1 << 20)


def _mapped(path: Path) -> Array:
    """Map a .npy file. Its header may declare any shape, but a map takes no memory, and fails if the file is short."""
    try:
        array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OverflowError) as error:
        if "mmap length" not in str(error) and not isinstance(error, OverflowError):
            raise
        raise ValueError("it declares more rows than it holds") from None
    if not array.nbytes and max(array.shape) > _MOST_EMPTY_ROWS:
        raise ValueError(f"it declares the shape {array.shape}, and holds nothing")
    return array


def _sparse_rows(arrays: dict[str, Array], what: str) -> SparseTable:
    (rows, length) = arrays["shape"].tolist()
    kind = arrays["format"].astype(str).item()
    if rows > len(arrays["data"]) + _MOST_EMPTY_ROWS:
        raise InputError(
            f"{what} declares {rows:,} rows and has {len(arrays['data']):,} entries; the limit is "
            f"{_MOST_EMPTY_ROWS:,} more rows than entries"
        )
    if kind == "csr":
        table = SparseTable((arrays["indptr"], arrays["indices"], arrays["data"]), length, what)
    elif kind in ("csc", "coo"):
        row = arrays["indices" if kind == "csc" else "row"]
        fits = kind == "coo" or (
            len(arrays["indptr"]) == length + 1 and np.abs(np.diff(arrays["indptr"])).sum() == len(row)
        )
        if not fits or row.max(initial=-1) >= rows:
            raise InputError(f"{what}: the parts of the sparse matrix do not fit its shape")
        column = np.repeat(np.arange(length), np.diff(arrays["indptr"])) if kind == "csc" else arrays["col"]
        order = np.argsort(row, kind="stable")
        table = SparseTable(
            (offsets_of(np.bincount(row, minlength=rows)), column[order], arrays["data"][order]), length, what
        )
    else:
        raise InputError(f"{what} holds a sparse matrix in the {kind} format; save it as CSR")
    if len(table) != rows:
        raise InputError(f"{what}: the parts of the sparse matrix do not fit its shape")
    return table


def _from_zip(
    archive: zipfile.ZipFile, path: Path, scratch: Path, wanted: str | None
) -> tuple[Array | SparseTable, Array | None]:
    """Return the vectors and the ids. Members are unpacked to files and mapped, so their size does not matter."""
    names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]

    def load(name: str) -> Array:
        target = scratch / f"{names.index(name)}.npy"
        with archive.open(f"{name}.npy") as member, open(target, "wb") as file:
            shutil.copyfileobj(member, file, 1 << 20)
        return _mapped(target)

    ids = load("ids") if "ids" in names else None
    tables = [name for name in names if name != "ids"]
    if {"format", "shape", "data"}.issubset(names):
        return _sparse_rows({name: load(name) for name in tables}, str(path)), ids
    wanted = wanted or (tables[0] if len(tables) == 1 else "vectors")
    if wanted not in tables:
        raise InputError(f"{path} holds the arrays {', '.join(names) or '(none)'}; choose one with --array")
    return load(wanted), ids


def _chunks(
    path: Path, vectors: Array | SparseTable, ids: Array | None, metadata: Iterator[Metadata] | None, code_bytes: int
) -> Iterator[Chunk]:
    if isinstance(vectors, np.ndarray):
        if vectors.ndim not in (1, 2):
            raise InputError(f"{path} holds an array of shape {vectors.shape}, not a table with a vector in each row")
        are_hashes = vectors.dtype.kind in "iu" and vectors.itemsize == code_bytes > 1 and inputs.are_hashes(vectors)
        if not (are_hashes or (code_bytes and vectors.dtype.kind in "SUV")):  # each such item is a code
            vectors = np.atleast_2d(vectors)
    if ids is not None and ids.shape != (len(vectors),):
        raise InputError(f"{path} holds {ids.size:,} ids and {len(vectors):,} vectors")
    step = max(len(vectors), 1) if metadata is None else _CHUNK_ROWS
    for first in range(0, len(vectors), step):
        rows = slice(first, min(first + step, len(vectors)))
        names = None if ids is None else [id.decode() if isinstance(id, bytes) else id for id in ids[rows].tolist()]
        yield Chunk(
            first, rows.stop - first, names, vectors[rows], None if metadata is None else list(islice(metadata, step))
        )


def read(path: Path, array: str | None, code_bytes: int = 0) -> Generator[Chunk]:
    """`code_bytes` is the width of the codes, if the database has packed ones."""
    try:
        if not zipfile.is_zipfile(path) or path.suffix.lower() == ".npy":
            yield from _chunks(path, _mapped(path), None, None, code_bytes)
            return
        with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            metadata = None
            if _METADATA in archive.namelist():
                metadata = msgpack.Unpacker(archive.open(_METADATA), max_buffer_size=4 * limits.METADATA_BYTES)
            yield from _chunks(path, *_from_zip(archive, path, Path(scratch), array), metadata, code_bytes)
    except Error:
        raise
    except OSError as error:
        raise from_os(error, f"read {path}") from None
    except RuntimeError as error:  # zipfile's word for Deflate64, and for a password
        raise InputError(f"{path} is packed in a way that Python cannot unpack ({error}); save it with numpy") from None
    except (
        SyntaxError,
        tokenize.TokenError,
        lzma.LZMAError,
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        msgpack.UnpackException,
    ) as error:
        cause = "it holds Python objects; save numbers, and text ids as dtype str" if "object" in str(error) else error
        raise InputError(f"{path} is damaged, or is no numpy file that dshdb reads: {cause}") from None


@contextlib.contextmanager
def whole(path: Path, array: str | None) -> Iterator[Array]:
    """Map the whole table of dense vectors in a file."""
    with contextlib.closing(read(path, array)) as chunks:
        chunk = next(chunks, None)
        if chunk is None or chunk.metadata is not None or not isinstance(chunk.vectors, np.ndarray):
            raise InputError(f"{path} must hold a plain table with a vector in each row")
        yield chunk.vectors
