"""The modified cosine as GNPS has it: peaks match as they are or shifted by the difference of the precursors, and
the pairs with the largest products are taken first."""

from dshdb.index.joins.state import Overlap, PairBuffer
from dshdb.index.sparse.layout import VALUES
from dshdb.index.sparse.records import RecordView, stored_at, unit_of
from dshdb.jit.kernels import inlined, kernel, step
from dshdb.jit.structs import F64, I64, U8, Struct
from dshdb.spectra.engine.kernels.sorting import sort

_PLACES = 1 << 16  # a match is a query's peak times this, plus a row's


class Alignment(Struct):
    products: F64  # negative, so that the largest sort first
    places: F64
    used: U8  # two flags for each place: on the query's side and on the row's


@inlined
def _reach(overlap: Overlap, position: int) -> int:
    return int(overlap.reach + overlap.relative_reach * position + 0.5)


@step
def _match(overlap: Overlap, query: RecordView, stored: RecordView, shift: int, matches: Alignment, count: int) -> int:
    """Append all pairs of peaks that are within the tolerance, after shifting the query's by `shift`."""
    positions = stored.positions
    first = 0
    for at in range(len(query.positions)):
        reach = _reach(overlap, query.positions[at])
        place = query.positions[at] + shift
        while first < len(positions) and positions[first] < place - reach:
            first += 1
        other = first
        while other < len(positions) and positions[other] <= place + reach:
            matches.products[count] = -unit_of(query, at) * unit_of(stored, other)
            matches.places[count] = at * _PLACES + other
            count += 1
            other += 1
    return count


@step
def _greedy(matches: Alignment, count: int) -> tuple[float, int]:
    used = matches.used
    sort(matches.products[:count], matches.places[:count])
    cosine = 0.0
    matched = 0
    for at in range(count):
        ours, theirs = divmod(int(matches.places[at]), _PLACES)
        if not (used[ours] & 1 or used[theirs] & 2):
            used[ours] |= 1
            used[theirs] |= 2
            cosine -= matches.products[at]
            matched += 1
    for place in matches.places[:count]:
        ours, theirs = divmod(int(place), _PLACES)
        used[ours] = used[theirs] = 0
    return min(cosine, 1.0), matched


@kernel
def align(overlap: Overlap, pairs: PairBuffer, least: float, matches: Alignment, cosines: F64, matched: I64) -> None:
    """Compute each pair's modified cosine and number of matched peaks. One that cannot reach `least` gets zeros."""
    for number in range(len(cosines)):
        query = stored_at(overlap.rows, VALUES, pairs.first[number])
        stored = stored_at(overlap.rows, VALUES, pairs.second[number])
        count = _match(overlap, query, stored, 0, matches, 0)
        shift = stored.precursor - query.precursor
        if query.precursor and stored.precursor and shift:  # however small it is
            count = _match(overlap, query, stored, shift, matches, count)
        most = 1e-9
        for product in matches.products[:count]:
            most -= product
        cosines[number], matched[number] = _greedy(matches, count) if most >= least else (0.0, 0)
