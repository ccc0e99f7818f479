"""The options of a search. A TypedDict has their types for callers, and a dataclass their defaults and checks."""

import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, Self, TypedDict, cast

from dshdb.base import forks, limits
from dshdb.base.errors import InputError
from dshdb.core import filters
from dshdb.core.filters import Where
from dshdb.core.results import Grouper
from dshdb.core.search import SearchRequest, thread_count
from dshdb.index.engine import Options

_DEFAULT_K = 10


class CommonKeywords(TypedDict, total=False):
    where: Where | None
    threads: int | None


class RecallKeywords(CommonKeywords, total=False):
    recall: float
    epsilon: float


@dataclass(frozen=True, eq=False)
class SearchOptions:
    k: int | None = None  # None means 10 hits, or all that reach a threshold
    _: KW_ONLY
    min_score: float | None = None
    recall: float = 0.99  # the share of the best matches to find; 1 is an exact search
    where: Where | None = None  # a filter on metadata, which applies before the best are chosen
    epsilon: float = 0.0  # the data's probabilities may differ from the model's by a factor of 1 + epsilon
    threads: int | None = None  # for many queries; None means all cores

    SELECTING: ClassVar[frozenset[str]] = frozenset({"where"})  # the options that are parsed anew at each search

    @classmethod
    def parse(cls, k: int | None, given: Mapping[str, Any]) -> Self:
        """Check a method's keywords. That costs as much as a small search, so the result is remembered."""
        selection = None
        if not cls.SELECTING.isdisjoint(given):
            given = dict(given)
            selection = {name: given.pop(name) for name in cls.SELECTING.intersection(given)}
        options: Self
        try:
            options = _build(cls, k, **given)  # type: ignore[arg-type]
        except TypeError:  # an unknown or unhashable option, which gets its own error
            options = _build.__wrapped__(cls, k, **given)
        return cast(Self, options.select(**selection) if selection else options)

    def select(self, **selection: object) -> Self:
        """Return the same options for other rows, without checking the rest again."""
        filtered = object.__new__(type(self))
        vars(filtered).update(vars(self), **selection)
        return filtered

    def with_k(self, k: int) -> Self:
        changed = self.select(k=k)
        vars(changed)["unfiltered"] = self.unfiltered._replace(k=k)
        return changed

    @classmethod
    def parse_for_pairs(cls, min_score: float | None, given: Mapping[str, Any]) -> Self:
        for name in given.keys() & NOT_FOR_PAIRS:
            raise TypeError(f"pairs has no option {name!r}, nor has cluster")
        return cls.parse(None, {**given, "min_score": min_score})

    def to_sendable(self) -> Self:
        """Return the same options in a form that several shards can each read."""
        return self

    def get_least_score(self) -> float | None:
        return self.min_score

    def get_required_fields(self) -> list[str]:
        """Return the fields, beside those of the filter, that some row must have."""
        return []

    def get_grouper(self) -> Grouper | None:
        """Return what labels the hits, if only the best hit with each label is wanted."""
        return None

    def build_request(self) -> SearchRequest:
        if limits.check_float("recall", self.recall, 0, 1) == 0:
            raise InputError("recall must be above 0")
        if self.threads is not None:
            thread_count(self.threads)
        options = Options(float(self.recall), limits.check_float("epsilon", self.epsilon, 0, 10))
        k = None if self.k is None else limits.check_int("k", self.k, 1, limits.K)
        if (least := self.get_least_score()) is None:
            return SearchRequest(k or _DEFAULT_K, options, ((),))
        return SearchRequest(k, options, ((),), limits.check_float("min_score", least))

    @forks.cached_property
    def unfiltered(self) -> SearchRequest:
        """The checked options but for `where`, as the engines take them."""
        return self.build_request()

    def to_request(self, numbers_in_text: bool) -> SearchRequest:
        if self.where is None:
            return self.unfiltered
        conditions, request = filters.parse(self.where, numbers_in_text), self.unfiltered
        variants = tuple([conditions + extra for extra in request.variants])
        needed = () if isinstance(self.where, filters.Checked) else request.needed
        return SearchRequest(request.k, request.options, variants, request.min_score, request.tags, needed)


NOT_FOR_PAIRS = ("k", "one_per", "ids", "offset", "vectors")


@functools.lru_cache(256, typed=True)
def _build(kind: type[SearchOptions], k: int | None, /, **given: Any) -> Any:
    names = [field.name for field in fields(kind)]
    for name in given.keys() - names:
        raise TypeError(f"a search has no option {name!r}; its options are {', '.join(names)}")
    options = kind(k, **given)
    options.unfiltered  # noqa: B018
    return options
