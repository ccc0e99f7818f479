"""Where tasks run: in this process, or on the Dask workers that hold the shards."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Generic, Protocol, TypeAlias, TypeVar, cast

from dshdb.base.errors import Error, InputError, StorageError, missing_extra

if TYPE_CHECKING:
    import distributed

T = TypeVar("T")
Client: TypeAlias = "distributed.Client"
Worker = str | int  # its address or its name
Workers = Sequence[Worker] | Mapping[str, Worker] | Mapping[Path, Worker] | None

_POLL = 0.25  # seconds between checks of whether the workers are alive
_RESTART = 5.0  # seconds that a named worker gets to come back
_TRIES = 3


class Failure:
    def __init__(self, error: Exception) -> None:
        self.error = error


class Runner(Protocol):
    def run(self, calls: Mapping[int, Callable[[], T]]) -> dict[int, T | Failure]:
        """Run each shard's call, keyed by its index among the folders. Return its result, or what it raised."""

    def everywhere(self, call: Callable[[], None]) -> None:
        """Run in every process that may hold a shard."""


def attempt(call: Callable[[], T]) -> T | Failure:
    try:
        return call()
    except Exception as error:
        return Failure(error)


class InProcess:
    def run(self, calls: Mapping[int, Callable[[], T]]) -> dict[int, T | Failure]:
        return {number: attempt(call) for number, call in calls.items()}

    def everywhere(self, call: Callable[[], None]) -> None:
        call()


class _Opaque(Generic[T]):
    """Keeps Dask from searching a call's arguments for tasks and keys, which is slow and could change them."""

    def __init__(self, call: Callable[[], T]) -> None:
        self.call = call


def _run_opaque(opaque: _Opaque[T]) -> T | Failure:
    return attempt(opaque.call)


class _Job(Generic[T]):
    def __init__(self, call: Callable[[], T]) -> None:
        self.call = call
        self.tries = 0
        self.idle_since = time.monotonic()
        self.cause: BaseException | None = None  # of the last try's failure
        self.address: str | None = None  # of the worker that has it now
        self.task: distributed.Future | None = None
        self.fetch: Future[T | Failure] | None = None  # ours, of the task's result

    def abandon(self, cause: BaseException) -> None:
        if self.task is not None:
            attempt(self.task.cancel)
        self.cause = cause
        self.address = self.task = self.fetch = None
        self.idle_since = time.monotonic()


class OnWorkers:
    """A runner on Dask. With `workers`, each shard is bound to its worker. Without, any worker can reach any folder, so
    each shard prefers one worker and moves if that dies."""

    def __init__(self, client: Client, workers: Sequence[Worker] | None) -> None:
        self._client = client
        self._workers = workers

    def _alive(self) -> dict[str, Worker] | None:
        """Return the name of each worker by its address, or None if the scheduler is lost."""
        if self._client.status != "running":
            return None
        workers = self._client.scheduler_info(n_workers=-1).get("workers")
        return None if workers is None else {address: info["name"] for address, info in workers.items()}

    def _address(self, number: int, alive: dict[str, Worker]) -> str | None:
        if self._workers is None:
            return sorted(alive)[number % len(alive)] if alive else None
        wanted = str(self._workers[number])
        return next((address for address, name in alive.items() if wanted in (address, str(name))), None)

    def _start(self, job: _Job[T], address: str) -> None:
        job.tries += 1
        try:
            (argument,) = self._client.scatter([_Opaque(job.call)], workers=[address], hash=False, timeout=_RESTART)
            job.task = self._client.submit(_run_opaque, argument, workers=[address], pure=False)
        except Exception as error:
            job.abandon(error)
            return

        async def result(task: Awaitable[T | Failure]) -> T | Failure:
            return await task

        job.address = address
        job.fetch = asyncio.run_coroutine_threadsafe(result(job.task), self._client.loop.asyncio_loop)

    def _advance(self, number: int, job: _Job[T], alive: dict[str, Worker]) -> Failure | None:
        """Start an idle job, or return a Failure if it cannot be retried. A job has no timeout while its worker
        lives."""
        if job.fetch is not None:
            if job.address not in alive and not job.fetch.done():
                job.abandon(StorageError("the worker died"))
            return None
        address = self._address(number, alive)
        if job.tries >= _TRIES:
            cause = job.cause if isinstance(job.cause, Error) else repr(job.cause)
            return Failure(StorageError(f"Dask could not run its task, in {_TRIES} tries: {cause}"))
        if address is not None:
            self._start(job, address)
        elif time.monotonic() > job.idle_since + _RESTART:
            which = "no worker is" if self._workers is None else f"its worker {self._workers[number]} is not"
            return Failure(StorageError(f"{which} running"))
        return None

    def run(self, calls: Mapping[int, Callable[[], T]]) -> dict[int, T | Failure]:
        done: dict[int, T | Failure] = {}
        jobs = {number: _Job(call) for number, call in calls.items()}
        try:
            while jobs:
                if (alive := self._alive()) is None:
                    lost = Failure(StorageError("the connection to the Dask scheduler is lost"))
                    return done | dict.fromkeys(jobs, lost)
                for number, job in jobs.items():
                    if (failure := self._advance(number, job, alive)) is not None:
                        done[number] = failure
                waiting = {number: job for number, job in jobs.items() if number not in done}
                arrived = _collect(waiting)
                done.update(arrived)
                jobs = {number: job for number, job in jobs.items() if number not in done}
        except BaseException as error:
            for job in jobs.values():
                job.abandon(error)
            raise
        return done

    def everywhere(self, call: Callable[[], None]) -> None:
        if self._client.status == "running":
            attempt(lambda: self._client.run(call, on_error="ignore"))


def _collect(jobs: dict[int, _Job[T]]) -> dict[int, T | Failure]:
    """Return the results that arrive within one poll. A task catches its own errors, so any other is Dask's."""
    fetches = {number: job.fetch for number, job in jobs.items() if job.fetch is not None}
    if fetches:
        wait(fetches.values(), _POLL)
    elif jobs:
        time.sleep(_POLL)
    results = {}
    for number, fetch in fetches.items():
        if fetch.done():
            try:
                results[number] = fetch.result()
            except Exception as error:
                jobs[number].abandon(error)
    return results


def choose_runner(client: "Client | None", workers: Workers, folders: Sequence[str]) -> Runner:
    if client is None:
        if workers is not None:
            raise InputError("workers needs a client")
        return InProcess()
    if not hasattr(client, "scheduler_info"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    if isinstance(workers, Mapping):
        by_folder = {str(folder): worker for folder, worker in workers.items()}
        workers = [by_folder[folder] for folder in folders if folder in by_folder]
    if workers is not None and (isinstance(workers, str) or len(workers) != len(folders)):
        raise InputError(f"workers must name a worker for each of the {len(folders)} folders")
    if workers is None:
        hosts = {info.get("host") for info in client.scheduler_info(n_workers=-1).get("workers", {}).values()}
        if len(hosts) > 1:
            raise InputError(
                f"the cluster's workers are on {len(hosts)} machines, and only one machine at a time can use a folder; "
                "name the worker of each shard, with workers (--workers)"
            )
    return OnWorkers(client, workers)


def connect(address: str) -> "AbstractContextManager[Client]":
    try:
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "dask") from None
    try:
        return cast("AbstractContextManager[Client]", distributed.Client(address, timeout=10, set_as_default=False))
    except (OSError, ValueError) as error:
        raise StorageError(f"cannot reach a Dask scheduler at {address}: {error}") from None
