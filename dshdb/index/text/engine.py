"""BM25 over blocks of posting lists, by MaxScore.

Words are taken from the weightiest down. Once the rest could not lift a row over the k-th hit, their lists are only
looked into for the rows that the others have found. The statistics count live rows alone, so that no score depends on
what has been merged.
"""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from dshdb.base.arrays import Array
from dshdb.index import topk
from dshdb.index.engine import (
    FLOATING_POINT,
    IMPOSSIBLE,
    LISTS,
    Contexts,
    Options,
    Rows,
    Searcher,
    SegmentData,
    restrict,
    to_rows,
)
from dshdb.index.text import words
from dshdb.index.text.words import WordBlock, find_slot, next_word, saturate
from dshdb.index.topk import TopK
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.lanes import at_most, bit_count, higher_bits, load, lowest_bit
from dshdb.jit.structs import F64, I32, I64, U8, Span, Struct, absent

_WINDOW = 4096  # rows whose sums stay in the nearest cache
_FIRST_WINDOW = 128  # a search starts with smaller ones, since all words are summed until there is a threshold
_STRIDE = 256  # postings
_SIGN = -(1 << 31)  # lanes compare as signed
_SLACK = 1 + 1e-6  # on a bound, for the rounding of impacts
ROWS, WORDS, FIRST_WORD = range(3)  # of statistics: the rows with text, all their words, and the rows with each word


class TextBlock(Struct):
    lists: WordBlock
    first: int  # of the segment's rows
    rows: int  # that have text, deleted or not
    words: int  # in those
    per_word: float  # for which its impacts hold
    counted: int  # where its statistics start in `TextSegment.counts`


class TextSegment(Struct):
    rows: Rows
    blocks: Span[TextBlock]
    counts: I32 = absent()  # the statistics of each block's allowed rows plus 1, as far as queries have needed them


class TextContext(Struct):
    sums: F64  # [row of the window]
    touched: I64  # a bit for each of those
    candidates: I32  # those that may still win


class WordCursor(Struct):
    at: int
    end: int
    weight: float
    bound: float  # on what this word and all later ones add to a row


@inlined
def _count_rows(segment: TextSegment, block: TextBlock, word: int) -> int:
    lists = block.lists
    if not len(segment.counts):
        return lists.starts[word + 1] - lists.starts[word]
    known = segment.counts[block.counted + FIRST_WORD :]
    if not known[word]:
        count = 1
        for posting in lists.postings[lists.starts[word] : lists.starts[word + 1]]:
            count += topk.allowed(segment.rows, block.first + (posting >> 16))
        known[word] = count
    return known[word] - 1


@inlined
def _measure_block(segment: TextSegment, block: TextBlock) -> tuple[int, int]:
    if not len(segment.counts):
        return block.rows, block.words
    known = segment.counts[block.counted :]
    if not known[ROWS]:
        rows = total = 0
        for row in range(len(block.lists.lengths)):
            is_counted = (block.lists.lengths[row] >= 0) & topk.allowed(segment.rows, block.first + row)
            rows, total = rows + is_counted, total + is_counted * block.lists.lengths[row]
        known[WORDS] = total
        known[ROWS] = rows + 1
    return known[ROWS] - 1, known[WORDS]


@kernel
def _count(context: TextContext, segments: Span[TextSegment], rows: Span[Rows], query: U8, statistics: I64) -> None:
    for segment in segments:
        for block in segment.blocks:
            counted, total = _measure_block(segment, block)
            statistics[ROWS] += counted
            statistics[WORDS] += total
            end = 0
            for number in range(FIRST_WORD, len(statistics)):
                start, end = next_word(query, end)
                word = block.lists.slots[find_slot(block.lists, query[start:end])] - 1
                statistics[number] += _count_rows(segment, block, word) if word >= 0 else 0


@inlined
def _open_cursors(block: TextBlock, query: U8, weights: F64, per_word: float, cursors: Span[WordCursor]) -> int:
    count = end = 0
    for weight in weights:
        start, end = next_word(query, end)
        word = block.lists.slots[find_slot(block.lists, query[start:end])] - 1
        if word >= 0:
            cursor = cursors[count]
            cursor.at, cursor.end, cursor.weight = block.lists.starts[word], block.lists.starts[word + 1], weight
            cursor.bound = weight * min(block.lists.impacts[word] * max(block.per_word / per_word, 1.0), 1.0) * _SLACK
            count += 1
    for place in range(count - 2, -1, -1):
        cursors[place].bound += cursors[place + 1].bound
    return count


@inlined
def _look_up(lists: WordBlock, cursor: WordCursor, row: int) -> int:
    """Go on to a row, in long strides and then a vector at a time. Return how often it has the word."""
    at, postings = cursor.at, lists.postings
    while at + _STRIDE < cursor.end and postings[at + _STRIDE] >> 16 < row:
        at += _STRIDE
    while at + 16 < cursor.end and postings[at + 16] >> 16 < row:
        at += 16
    if at + 16 < cursor.end:
        at += bit_count(at_most(load(postings, at) ^ _SIGN, (row << 16) - 1 - (1 << 31))) * (row > 0)
    else:
        while at < cursor.end and postings[at] >> 16 < row:
            at += 1
    cursor.at = at
    posting = postings[min(at, cursor.end - 1)]
    return (posting & 0xFFFF) * (posting >> 16 == row)


@inlined
def _sum_window(
    context: TextContext, lists: WordBlock, cursor: WordCursor, first: int, end: int, per_word: float
) -> None:
    at, sums, touched, postings, weight = cursor.at, context.sums, context.touched, lists.postings, cursor.weight
    while at < cursor.end and postings[at] >> 16 < end:
        row = postings[at] >> 16
        sums[row - first] += weight * saturate(postings[at] & 0xFFFF, lists.lengths[row], per_word)
        touched[(row - first) >> 6] |= 1 << ((row - first) & 63)
        at += 1
    cursor.at = at


@inlined
def _list_touched(context: TextContext, size: int, least: float) -> int:
    """Make the rows whose sums reach `least` the candidates, and clear the others. Return how many there are."""
    count, sums, candidates = 0, context.sums, context.candidates
    for place in range(size >> 6):
        touched, context.touched[place] = context.touched[place], 0
        while touched:
            within = place << 6 | lowest_bit(touched)
            stays, touched, candidates[count] = sums[within] >= least, higher_bits(touched), within
            sums[within] *= stays
            count += stays
    return count


@inlined
def _add_word(
    context: TextContext, lists: WordBlock, cursor: WordCursor, first: int, count: int, per_word: float, least: float
) -> int:
    """Look a word up for each candidate, keep those whose sums then reach `least`, and return how many."""
    kept, sums, candidates = 0, context.sums, context.candidates
    for place in range(count):
        within = candidates[place]
        found = _look_up(lists, cursor, first + within)
        score = sums[within] + cursor.weight * saturate(found, lists.lengths[first + within], per_word)
        candidates[kept], sums[within] = within, score * (score >= least)
        kept += score >= least
    return kept


@inlined
def _bound_from(cursors: Span[WordCursor], place: int) -> float:
    return cursors[place].bound if place < len(cursors) else 0.0


@step
def _search_block(
    context: TextContext, rows: Rows, block: TextBlock, cursors: Span[WordCursor], per_word: float, leaders: TopK
) -> None:
    lists, essential = block.lists, len(cursors)
    size = _WINDOW if topk.read_threshold(leaders) > 0 else _FIRST_WINDOW
    while True:
        threshold, first = topk.read_threshold(leaders), words.BLOCK_ROWS
        while essential and cursors[essential - 1].bound < threshold:
            essential -= 1
        for cursor in cursors[:essential]:
            first = min(first, lists.postings[cursor.at] >> 16) if cursor.at < cursor.end else first
        if first == words.BLOCK_ROWS:
            return
        for cursor in cursors[:essential]:
            _sum_window(context, lists, cursor, first, first + size, per_word)
        count = _list_touched(context, size, threshold - _bound_from(cursors, essential))
        for later in range(essential, len(cursors)):
            least = threshold - _bound_from(cursors, later + 1)
            count = _add_word(context, lists, cursors[later], first, count, per_word, least)
        for within in context.candidates[:count]:
            score, context.sums[within] = context.sums[within], 0.0
            if score >= threshold and topk.allowed(rows, block.first + first + within):
                topk.offer_float(leaders, score, rows, block.first + first + within)
                threshold = topk.read_threshold(leaders)
        size = min(2 * size, _WINDOW)


@kernel
def _search(
    context: TextContext,
    segments: Span[TextSegment],
    rows: Span[Rows],
    k: int,
    threshold: int,
    found: I64,
    per_word: F64,
    query: U8,
    weights: F64,
    cursors: Span[WordCursor],
) -> None:
    topk.start(found, k, threshold)
    leaders = topk.within(found, k, rows)
    leaders.tally.floor, leaders.tally.routes = IMPOSSIBLE, LISTS
    for segment in segments:
        for block in segment.blocks[: len(segment.blocks) if segment.rows.allowed_count else 0]:
            count = _open_cursors(block, query, weights, per_word[0], cursors)
            _search_block(context, segment.rows, block, cursors[:count], per_word[0], leaders)
    topk.finish_floats(leaders)


class WordQuery(NamedTuple):
    """Distinct words, and how often the query has each."""

    spellings: list[bytes]
    repeats: list[int]

    @staticmethod
    def of(text: str) -> "WordQuery":
        counts = words.count_words(text)
        return WordQuery(list(counts), list(counts.values()))

    def collect_statistics(self, searcher: Searcher) -> Array:
        """Return the statistics of a searcher that has no filter. Those of shards add up."""
        statistics = np.zeros(FIRST_WORD + len(self.spellings), np.int64)
        searcher.call(_count, np.frombuffer(b" ".join(self.spellings), np.uint8), statistics)
        return statistics

    def encode(self, statistics: Array) -> Sequence[Array]:
        rows, total, *counts = statistics.tolist()
        rarities = (math.log(1 + (rows - count + 0.5) / (count + 0.5)) for count in counts)
        weighed = sorted(zip(map(operator.mul, rarities, self.repeats), self.spellings, strict=True), reverse=True)
        return (
            np.array([words.weigh_length(max(rows, 1), total)]),
            np.frombuffer(b" ".join([spelling for _, spelling in weighed]), np.uint8),
            np.array([weight for weight, _ in weighed]),
            np.empty(len(weighed), WordCursor.dtype),
        )


_CONTEXTS = Contexts(
    lambda: TextContext(
        sums=np.zeros(_WINDOW), touched=np.zeros(_WINDOW // 64, np.int64), candidates=np.zeros(_WINDOW + 1, np.int32)
    )
)


class TextEngine(NamedTuple):
    field: str

    def load(self, source: SegmentData) -> TextSegment:
        blocks, first, counted = [], 0, 0
        for lists in map(words.open_block, source.read_words(self.field)):
            rows, total = words.measure_rows(np.asarray(lists.lengths))
            per_word = words.weigh_length(rows, total)
            blocks.append(
                TextBlock(lists=lists, first=first, rows=rows, words=total, per_word=per_word, counted=counted)
            )
            first, counted = first + len(lists.lengths), counted + FIRST_WORD + len(lists.impacts)
        return TextSegment(rows=to_rows(source.records, source.ids), blocks=cast(Span[TextBlock], blocks))

    def select(self, segment: TextSegment, allowed: Array | None, measure: int) -> TextSegment:
        if allowed is None:
            return segment
        last = segment.blocks[-1]
        counts = np.zeros(last.counted + FIRST_WORD + len(last.lists.impacts), np.int32)
        return segment.replace(rows=restrict(segment.rows, allowed), counts=counts)

    def searcher(self, variants: Sequence[Sequence[TextSegment]], options: Options) -> Searcher:
        return Searcher(_search, _CONTEXTS, variants, TextSegment, scores=FLOATING_POINT)
