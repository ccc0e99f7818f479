"""Where tasks run: in this process, or on the Dask workers that hold the shards."""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from dshdb.errors import InputError, StorageError, missing_extra

Call = tuple[Any, ...]  # a function, then its arguments

_POLL = 0.25  # seconds between looks at whether the workers are alive
_RESTART = 5.0  # seconds that a named worker gets to come back


class Runner(Protocol):
    def run(self, calls: Mapping[int, Call]) -> dict[int, Any]:
        """For each shard, by its number in the list of folders: its call's result, or what it raised."""

    def everywhere(self, function: Callable[..., None], *arguments: Any) -> None:
        """Run in every process that may hold a shard."""


class Failure:
    def __init__(self, error: Exception) -> None:
        self.error = error


def attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        return Failure(error)


class InProcess:
    def run(self, calls: Mapping[int, Call]) -> dict[int, Any]:
        return {number: attempt(*call) for number, call in calls.items()}

    def everywhere(self, function: Callable[..., None], *arguments: Any) -> None:
        function(*arguments)


class _Opaque:
    """Keeps Dask from searching a call's arguments for tasks and keys, which is slow and could change them."""

    def __init__(self, call: Call) -> None:
        self.call = call


def _run_opaque(opaque: _Opaque) -> Any:
    return attempt(*opaque.call)


class OnWorkers:
    """With `workers`, a shard lives on that worker alone. Without, any worker can reach any folder: each shard then
    prefers one, and moves if it dies."""

    def __init__(self, client: Any, workers: Sequence[Any] | None) -> None:
        self._client, self._workers = client, workers

    def _alive(self) -> dict[str, Any]:
        """The name of each worker, by its address."""
        return {address: info["name"] for address, info in self._client.scheduler_info(n_workers=-1)["workers"].items()}

    def _address(self, number: int, alive: dict[str, Any]) -> str | None:
        if self._workers is None:
            return sorted(alive)[number % len(alive)] if alive else None
        return next(
            (address for address, name in alive.items() if str(self._workers[number]) in (address, str(name))), None
        )

    def _submit(self, call: Call, address: str) -> Any:
        argument = self._client.scatter([_Opaque(call)], workers=[address], hash=False, timeout=_RESTART)[0]
        return self._client.submit(_run_opaque, argument, workers=[address], pure=False)

    def run(self, calls: Mapping[int, Call]) -> dict[int, Any]:
        import distributed

        done: dict[int, Any] = {}
        running: dict[int, tuple[str, Any]] = {}
        tries, waiting_since = dict.fromkeys(calls, 0), dict.fromkeys(calls, time.monotonic())
        while len(done) < len(calls):
            alive = self._alive()
            for number in calls.keys() - done.keys() - running.keys():
                address = self._address(number, alive)
                if tries[number] >= 3 or (address is None and time.monotonic() > waiting_since[number] + _RESTART):
                    which = "no worker is" if self._workers is None else f"its worker {self._workers[number]} is not"
                    done[number] = Failure(StorageError(f"{which} running, or it dies on this task"))
                elif address is not None:
                    tries[number] += 1
                    if not isinstance(future := attempt(self._submit, calls[number], address), Failure):
                        running[number] = address, future
            with self._client.as_current(), contextlib.suppress(TimeoutError, distributed.client.FuturesCancelledError):
                distributed.wait([future for _, future in running.values()], _POLL) if running else time.sleep(
                    _POLL * (len(done) < len(calls))
                )
            for number, (address, future) in list(running.items()):
                if future.status == "pending" and address in alive:
                    continue
                del running[number]
                waiting_since[number] = time.monotonic()
                # A task catches its own errors, so anything raised here comes from a worker that was lost.
                if future.status == "finished":
                    with contextlib.suppress(Exception, distributed.CancelledError):
                        done[number] = future.result(_RESTART)
                future.cancel() if number not in done else None
        return done

    def everywhere(self, function: Callable[..., None], *arguments: Any) -> None:
        if self._client.status == "running":
            attempt(lambda: self._client.run(function, *arguments, on_error="ignore"))


def runner_for(client: Any, workers: Sequence[Any] | Mapping[Any, Any] | None, folders: Sequence[str]) -> Runner:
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
    return OnWorkers(client, workers)


def connect(address: str) -> Any:
    """A client of the scheduler at this address."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("--scheduler", "dask") from None
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StorageError(f"cannot reach a Dask scheduler at {address}: {error}") from None
