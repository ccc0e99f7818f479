import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_tests.integration_tests import VectorStoreIntegrationTests

import dshdb
from dshdb.langchain import DshdbVectorStore

MODEL = DeterministicFakeEmbedding(size=16)


class TestStandardSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, folder):
        return DshdbVectorStore(folder, self.get_embeddings())


@pytest.fixture
def store(folder):
    texts = [f"note {number}" for number in range(200)] + ["fails with E1234"]
    return DshdbVectorStore.from_texts(texts, MODEL, [{"tenant": at % 2} for at in range(201)], path=folder)


def test_filters_and_hybrid_search_reach_the_database(store, folder):
    assert "E1234" not in str(store.similarity_search("what is e1234?"))
    retriever = DshdbVectorStore(folder, MODEL, hybrid=True).as_retriever(search_kwargs={"filter": {"tenant": 0}})
    found = retriever.invoke("what is e1234?")
    assert found[0].page_content == "fails with E1234" and {one.metadata["tenant"] for one in found} == {0}
    assert store.similarity_search_with_relevance_scores("note 7", 1, hybrid=True)[0][1] == pytest.approx(1)
    assert store.max_marginal_relevance_search("note 7", 3)[0].page_content == "note 7"


def test_a_threshold_is_on_the_embeddings_also_in_a_hybrid_search(store):
    for query in ("note 7", "banana e1234"):
        plain = {one.id: score for one, score in store.similarity_search_with_relevance_scores(query, 201)}
        found = store.similarity_search_with_relevance_scores(query, 5, hybrid=True)
        assert [score for _, score in found] == [plain[one.id] for one, _ in found]
    assert len(store.max_marginal_relevance_search("e1234", 3, hybrid=True)) == 3


def test_an_existing_database_keeps_its_text_field(folder):
    dshdb.create(folder, length=16, metric="cosine", text="body").close()
    DshdbVectorStore(folder, MODEL).add_texts(["wombat"])
    assert dshdb.open(folder).search(text="wombat")[0].metadata == {"body": "wombat"}
    with pytest.raises(dshdb.InputError, match="'body'"):
        DshdbVectorStore(folder, MODEL, text_field="text").add_texts(["a"])


def test_nothing_is_lost_by_a_careless_call(store):
    with pytest.raises(dshdb.InputError):
        store.delete()
    with pytest.raises(dshdb.InputError, match="text_field"):
        store.add_documents([Document("a", metadata={"page_content": "b"})])
    assert store.delete(filter={"tenant": 1}) and len(store.database) == 101
