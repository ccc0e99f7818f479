"""All good pairs among the vectors of a database, or of its shards."""

from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np

from dshdb.base import limits
from dshdb.base.errors import InputError
from dshdb.core import search
from dshdb.core.codec import Settings
from dshdb.core.filters import Where
from dshdb.core.join import Joining, JoinInput, Pairs, Projection
from dshdb.index.engine import Options
from dshdb.index.joins.work import Links, Work
from dshdb.theory.weights import SCALE
from dshdb.vectors import codec as codecs


def least_score(min_score: float | None, max_distance: int | None, *, has_model: bool) -> float | None:
    if max_distance is None:
        if not has_model and isinstance(min_score, Real) and min_score > 0:
            raise InputError(
                f"no row can score {min_score:g}, since a score here is minus the Hamming distance; give max_distance "
                "(--max-distance)"
            )
        return min_score
    if min_score is not None or has_model:
        raise InputError("max_distance is for a database without a model, and takes the place of min_score")
    return -limits.check_int("max_distance", max_distance, 0, limits.DENSE_LENGTH)


class _Join(NamedTuple):
    settings: Settings
    options: Options
    threshold: int

    def _reported(self, links: Links) -> Links:
        scores = links.values[0] / SCALE
        return links._replace(values=(scores,) if self.settings["model"] else (scores, -scores.astype(np.int64)))

    def work(self, chosen_rows: JoinInput) -> Work:
        return (
            codecs.build_codec(self.settings)
            .join(chosen_rows.rows.records, self.options, self.threshold)
            .then(self._reported)
        )


class JoiningVectors(Joining):
    def pairs(
        self,
        min_score: float | None = None,
        *,
        max_distance: int | None = None,
        recall: float = 0.99,
        where: Where | None = None,
        epsilon: float = 0.0,
        threads: int | None = None,
    ) -> Pairs:
        """Each pair of rows that scores at least `min_score`, once: `(a, b, score)`, and without a model also the
        distance. The options are those of `search`, and both rows must match `where`.

        `a` is the smaller id. The score is that of row `b` for the query `a`, which matters only if the model is not
        symmetric. The chosen rows are held in memory, and the pairs are not.
        """
        settings = self._settings()
        if (least := least_score(min_score, max_distance, has_model=settings["model"] is not None)) is None:
            raise InputError("pairs needs min_score" if settings["model"] else "pairs needs max_distance")
        if settings["model"] and len(joint := settings["model"]["joint"]) > len(joint[0]):
            raise InputError("the model has fewer query symbols than stored ones, so a row cannot stand for a query")
        asked = search.make_request(None, least, recall, None, epsilon)
        search.thread_count(threads)
        chosen_rows = self._party(where, Projection())
        links = partial(self._links, _Join(settings, asked.options, asked.threshold), chosen_rows, threads)
        return Pairs(("score",) if settings["model"] else ("score", "distance"), chosen_rows, links)
