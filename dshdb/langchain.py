"""A vector store for LangChain. It needs the extra [langchain]."""

import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from dshdb import api
from dshdb.base.errors import InputError, missing_extra
from dshdb.base.output import PathLike
from dshdb.core.filters import Where
from dshdb.storage.folder import CURRENT

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ImportError:
    raise missing_extra("dshdb.langchain", "langchain") from None

__all__ = ["DshdbVectorStore"]


class DshdbVectorStore(VectorStore):
    """Documents in the folder `path`, which the first of them creates.

    Their text is in the field `text_field`: by default the one that the database indexes, or else "page_content".
    Searches take a `filter`, as `where` of `Database.search`, and that method's other options. With `hybrid`, here or
    in a search, they fuse the ranking by embeddings with that by keywords. Relevance scores, and so
    `score_threshold`, are always those of the embeddings.
    """

    def __init__(
        self,
        path: PathLike,
        embedding: Embeddings,
        *,
        metric: str = "cosine",
        hybrid: bool = False,
        text_field: str | None = None,
    ) -> None:
        self._path = path
        self._embedding = embedding
        self._metric = metric
        self._hybrid = hybrid
        self._asked_field = text_field
        self._field = text_field or "page_content"
        self._database: api.Database | None = None

    @property
    def embeddings(self) -> Embeddings:
        """The model that the store was given."""
        return self._embedding

    @property
    def database(self) -> api.Database | None:
        """The database behind the store, or None while no document has been added."""
        if self._database is None and (Path(self._path).expanduser() / CURRENT).exists():
            database = api.open(self._path)
            indexed = database.info()["text"] or self._field
            if self._asked_field not in (None, indexed):
                database.close()
                raise InputError(f"{self._path} has its text in the field {indexed!r}, not in {self._asked_field!r}")
            self._database, self._field = database, indexed
        return self._database

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **settings: Any,
    ) -> Self:
        """Make a store with the `path` and other settings given as keywords, and add these texts."""
        store = cls(embedding=embedding, **settings)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **ignored: Any,
    ) -> list[str]:
        """Add documents in one commit, replacing those that have their ids, and return the ids."""
        texts, database = list(texts), self.database
        if any(given is not None and len(given) != len(texts) for given in (metadatas, ids)):
            raise InputError(f"there are {len(texts):,} texts, and another number of ids or of metadata")
        if any(self._field in fields for fields in metadatas or ()):
            raise InputError(
                f"the metadata has the field {self._field!r}, which holds the text; choose another text_field"
            )
        names = [str(uuid.uuid4() if id is None else id) for id in ids or [None] * len(texts)]
        if texts:
            rows = [
                {**fields, self._field: text}
                for text, fields in zip(texts, metadatas or [{}] * len(texts), strict=True)
            ]
            vectors = np.array(self._embedding.embed_documents(texts))
            if database is None:
                form: dict[str, Any] = {"length": vectors.shape[1], "metric": self._metric, "text": self._field}
                database = self._database = api.create(self._path, exist_ok=True, **form)
            last = {name: place for place, name in enumerate(names)}  # of documents with one id
            database.upsert(list(last), vectors[list(last.values())], [rows[place] for place in last.values()])
        return names

    def delete(self, ids: list[str] | None = None, *, filter: Where | None = None, **ignored: Any) -> bool:
        """Delete the documents with these ids, or those that match a filter. One of the two is needed."""
        if (database := self.database) is not None:
            database.delete(ids, where=filter)
        return True

    def _to_document(self, row: api.Row | api.Hit) -> Document:
        fields = dict(row.metadata)
        return Document(id=str(row.id), page_content=fields.pop(self._field, ""), metadata=fields)

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """Return those of the documents that exist."""
        return [] if (database := self.database) is None else list(map(self._to_document, database.rows(ids)))

    def _search(self, vector: list[float], k: int, filter: Where | None = None, **options: Any) -> list[api.Hit]:
        if "where" in options:
            raise InputError("a vector store takes its filter as filter=, not as where=")
        return [] if (database := self.database) is None else database.search(vector, k, where=filter, **options)

    def _choose_text(self, query: str, hybrid: bool | None) -> str | None:
        return query if (self._hybrid if hybrid is None else hybrid) else None

    def similarity_search_with_score(
        self, query: str, k: int = 4, *, hybrid: bool | None = None, **options: Any
    ) -> list[tuple[Document, float]]:
        """Return the best documents with their scores, of which a higher is better."""
        hits = self._search(self._embedding.embed_query(query), k, text=self._choose_text(query, hybrid), **options)
        return [(self._to_document(hit), hit.score) for hit in hits]

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """Return the best documents for a query."""
        return [document for document, _ in self.similarity_search_with_score(query, k, **options)]

    def similarity_search_by_vector(self, embedding: list[float], k: int = 4, **options: Any) -> list[Document]:
        """Return the best documents for a vector."""
        return list(map(self._to_document, self._search(embedding, k, **options)))

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, *, hybrid: bool | None = None, **options: Any
    ) -> list[tuple[Document, float]]:
        """A fused score says nothing of how well a document fits, since some document always has the first rank."""
        vector, text = self._embedding.embed_query(query), self._choose_text(query, hybrid)
        if not (hits := self._search(vector, k, text=text, **options)):
            return []
        scored = hits if text is None else self._search(vector, len(hits), ids=[hit.id for hit in hits], recall=1)
        is_distance = self.database is not None and self.database.metric == "euclidean"
        scores = {hit.id: 1 / (1 - hit.score) if is_distance else min(max(hit.score, 0.0), 1.0) for hit in scored}
        return [(self._to_document(hit), scores.get(hit.id, 0.0)) for hit in hits]

    def max_marginal_relevance_search_by_vector(
        self, embedding: list[float], k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """Choose documents that are unlike each other among the best `fetch_k`."""
        hits = self._search(embedding, fetch_k, vectors=True, **options)
        chosen = maximal_marginal_relevance(np.array(embedding), [hit.vector for hit in hits], lambda_mult, k)
        return [self._to_document(hits[place]) for place in chosen]

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """Do the same for a query."""
        vector, text = self._embedding.embed_query(query), self._choose_text(query, options.pop("hybrid", None))
        return self.max_marginal_relevance_search_by_vector(vector, k, fetch_k, lambda_mult, text=text, **options)
