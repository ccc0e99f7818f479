"""All good pairs among vectors."""

from typing import NamedTuple

import numpy as np

from dshdb.core.codec import Settings
from dshdb.core.join import JoinInput
from dshdb.index.engine import Options
from dshdb.index.joins.work import Links, Work
from dshdb.theory.weights import SCALE
from dshdb.vectors import codec as codecs


class VectorJoin(NamedTuple):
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
