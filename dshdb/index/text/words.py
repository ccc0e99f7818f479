"""From text to words, and from the words of rows to posting lists. Stored lists depend on these rules.

A word is a run of letters and digits. It goes on over an underscore between two of them, and over a point between two
digits. Case and accents are folded. In scripts that have no spaces, each character and each pair is a word.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from dshdb.base.arrays import Array, Ragged
from dshdb.jit.hashing import are_equal, hash_bytes
from dshdb.jit.kernels import inlined, kernel
from dshdb.jit.structs import F32, I32, I64, U8, U32, Struct

K1, B = 1.2, 0.75  # of BM25, as Lucene has them
BLOCK_ROWS = 1 << 16  # a posting has 16 bits for its row, and 16 for how often that has the word
_BLOCK_BYTES = 1 << 26  # of text, which bounds the memory that building takes
_HEADER = 4  # numbers: the rows, words, slots and postings of a block

_SPACE, _POINT, _UNDERSCORE, _ZERO, _SMALL_A = b" ._0a"
_ACCENTS = re.compile(
    "[\u0300-\u036f\u0591-\u05bd\u05c1\u05c2\u0640\u064b-\u065f\u0670\u00ad\u200c\u200d\ufe00-\ufe0f]"
)
_STROKED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "ı": "i", "æ": "ae", "œ": "oe"})
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
# Thai, Lao, Myanmar, Khmer, kana, Han and Hangul
_UNSPACED = re.compile(
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af\U00020000-\U000323af]+"
)


class _Folding(dict[int, str]):
    def __missing__(self, code: int) -> str:
        bare = _ACCENTS.sub("", unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", chr(code)).casefold()))
        letters = (one if unicodedata.category(one)[0] in "LNM" or one in "._" else " " for one in bare)
        is_sign = unicodedata.category(chr(code))[0] == "S"  # such as ™, which would join the word before it
        self[code] = folded = " " if is_sign else "".join(letters).translate(_STROKED)
        return folded


_FOLDING = _Folding()


def _spell_pairs(run: re.Match[str]) -> str:
    return " ".join(["", *run[0], *map(str.__add__, run[0], run[0][1:]), ""])


def _fold_run(run: re.Match[str]) -> str:
    return _UNSPACED.sub(_spell_pairs, unicodedata.normalize("NFC", run[0].translate(_FOLDING)))


def fold(text: str) -> bytes:
    """Return UTF-8 in lower case, in which every byte over 127 is part of a word."""
    return (text if text.isascii() else _NOT_ASCII.sub(_fold_run, text)).encode().lower()


@inlined
def _is_digit(byte: int) -> bool:
    return (byte - _ZERO) & 255 < 10


@inlined
def _is_in_word(byte: int) -> bool:
    return ((byte - _SMALL_A) & 255 < 26) | _is_digit(byte) | (byte > 127)


@inlined
def next_word(text: U8, at: int) -> tuple[int, int]:
    """Return where it starts and ends, which is the same place if there is none."""
    while at < len(text) and not _is_in_word(text[at]):
        at += 1
    end = at
    while end < len(text):
        if not _is_in_word(text[end]):
            if end + 1 == len(text) or (text[end] != _UNDERSCORE and text[end] != _POINT):
                break
            is_version = _is_digit(text[end - 1]) and _is_digit(text[end + 1])
            if not (is_version if text[end] == _POINT else _is_in_word(text[end + 1])):
                break
        end += 1
    return at, end


@kernel
def _isolate_words(text: U8, isolated: U8) -> None:
    end = 0
    while end < len(text):
        start, end = next_word(text, end)
        for at in range(start, end):
            isolated[at] = text[at]


def count_words(text: str) -> Counter[bytes]:
    folded = np.frombuffer(fold(text), np.uint8)
    isolated = np.full(len(folded), _SPACE, np.uint8)
    _isolate_words(folded, isolated)
    return Counter(isolated.tobytes().split())


class WordBlock(Struct):
    """The posting lists of up to BLOCK_ROWS rows that follow each other."""

    lengths: I32  # [row]: its words, or -1 if it has no text
    slots: I32  # a hash table of the words' numbers plus 1
    spelling_starts: I32  # [word], and the end
    starts: I32  # [word]: its first posting, and the end
    impacts: F32  # [word]: the highest of its `saturate`, at the block's own mean length
    postings: U32  # row << 16 | how often it has the word
    spellings: U8


@inlined
def find_slot(block: WordBlock, word: U8) -> int:
    """Return the slot that has a word, or else the empty one where it would go."""
    slots, starts = block.slots, block.spelling_starts
    slot = hash_bytes(word, 0) & (len(slots) - 1)
    while slots[slot] and not are_equal(word, block.spellings[starts[slots[slot] - 1] : starts[slots[slot]]]):
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@inlined
def saturate(count: int, length: int, per_word: float) -> float:
    """Return BM25's factor for a word that a row has so often. `per_word` is K1 × B over the mean length."""
    return count / (count + K1 * (1 - B) + per_word * length)


@kernel
def _read_rows(block: WordBlock, texts: U8, offsets: I64, found: U32, latest: I32) -> tuple[int, int]:
    """Fill the dictionary, and list in `found` a word and a posting for each pair of a row and a word. Return the
    numbers of words and of postings, or -1 if there are too few slots."""
    words = postings = 0
    for row in range(len(offsets) - 1):
        text, end, first = texts[offsets[row] : offsets[row + 1]], 0, postings
        while True:
            start, end = next_word(text, end)
            if start == end:
                break
            slot = find_slot(block, text[start:end])
            if not block.slots[slot]:
                if words == len(latest):
                    return -1, -1
                for at in range(end - start):
                    block.spellings[block.spelling_starts[words] + at] = text[start + at]
                block.spelling_starts[words + 1] = block.spelling_starts[words] + end - start
                latest[words] = -1
                words += 1
                block.slots[slot] = words
            word = block.slots[slot] - 1
            if latest[word] < first:
                latest[word], found[2 * postings], found[2 * postings + 1] = postings, word, row << 16
                block.starts[word + 1] += 1
                postings += 1
            found[2 * latest[word] + 1] += found[2 * latest[word] + 1] & 0xFFFF < 0xFFFF
            block.lengths[row] += 1
    return words, postings


@kernel
def _sort_postings(block: WordBlock, found: U32, places: I32, per_word: float) -> None:
    for at in range(0, len(found), 2):
        word, posting = found[at], found[at + 1]
        block.postings[places[word]] = posting
        places[word] += 1
        block.impacts[word] = max(
            block.impacts[word], saturate(posting & 0xFFFF, block.lengths[posting >> 16], per_word)
        )


def weigh_length(rows: int, words: int) -> float:
    return K1 * B * rows / max(words, 1)


def _build_block(texts: list[bytes | None], slots: int) -> Array:
    joined = Ragged.of([text or b"" for text in texts])
    found = np.empty(len(joined.data) + 2 * len(texts), np.uint32)  # only the pages that are needed are touched
    words = postings = -1
    while words < 0:
        lengths = -np.array([text is None for text in texts], np.int32)
        table, (spelling_starts, starts) = np.zeros(slots, np.int32), np.zeros((2, slots // 2 + 1), np.int32)
        impacts, spellings = np.zeros(slots // 2, np.float32), np.empty(len(joined.data), np.uint8)
        block = WordBlock(
            lengths=lengths,
            slots=table,
            spelling_starts=spelling_starts,
            starts=starts,
            impacts=impacts,
            postings=found[:0],
            spellings=spellings,
        )
        words, postings = _read_rows(
            block, joined.data, np.asarray(joined.offsets), found, np.empty(slots // 2, np.int32)
        )
        slots *= 2
    np.cumsum(starts, out=starts)
    ordered, per_word = np.empty(postings, np.uint32), weigh_length(*measure_rows(lengths))
    _sort_postings(block.replace(postings=ordered), found[: 2 * postings], starts.copy(), per_word)
    header = np.array([len(texts), words, len(table), postings], np.int32)
    parts = header, lengths, table, spelling_starts[: words + 1], starts[: words + 1], impacts[:words], ordered
    return np.concatenate([*(part.view(np.uint8) for part in parts), spellings[: spelling_starts[words]]])


def measure_rows(lengths: Array) -> tuple[int, int]:
    """Return how many rows have text, and all their words."""
    return int(np.count_nonzero(lengths >= 0)), int(np.maximum(lengths, 0).sum())


def open_block(content: Array) -> WordBlock:
    rows, words, slots, postings = content[: 4 * _HEADER].view("<i4").tolist()
    parts = np.split(content, 4 * np.cumsum([_HEADER, rows, slots, words + 1, words + 1, words, postings]))
    return WordBlock(
        lengths=parts[1].view(np.int32),
        slots=parts[2].view(np.int32),
        spelling_starts=parts[3].view(np.int32),
        starts=parts[4].view(np.int32),
        impacts=parts[5].view(np.float32),
        postings=parts[6].view(np.uint32),
        spellings=parts[7],
    )


class BlockBuilder:
    """Turns a stream of rows' texts into blocks, as they are stored."""

    def __init__(self) -> None:
        self._texts: list[bytes | None] = []
        self._bytes = 0
        self._slots = 0  # of the last block, which the next is likely to need too

    def take(self, texts: Iterable[str | None]) -> Iterator[Array]:
        for text in texts:
            self._texts.append(folded := None if text is None else fold(text))
            self._bytes += len(folded or b"")
            if len(self._texts) == BLOCK_ROWS or self._bytes >= _BLOCK_BYTES:
                yield from self.finish()

    def finish(self) -> Iterator[Array]:
        if self._texts:
            guess = 8 << self._bytes.bit_length() * 3 // 5  # a vocabulary grows about so with the text
            content = _build_block(self._texts, min(self._slots or guess, 4 * guess))
            self._texts, self._bytes, self._slots = [], 0, len(open_block(content).slots)
            yield content
