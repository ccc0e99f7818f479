"""Keeps a fork out of work that a child could not recover from.

A child has only the thread that forked. Whatever another thread was doing stays half done in it for ever, with its
locks held: a call into LMDB, an import, the compiling of a kernel. A fork also ends the threads of OpenBLAS, so that a
matrix product that is under way in the parent never returns. Such work runs inside `guard`, and a fork waits for it.
Threads do not wait for each other there, since each has a lock of its own.
"""

import functools
import importlib
import os
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Generic, ParamSpec, TypeVar

P = ParamSpec("P")
Owner = TypeVar("Owner")
Value = TypeVar("Value")

_PATIENCE = 0.5  # seconds after which a fork lets all threads go on, in case one is waiting for another

_locks: "weakref.WeakSet[threading.RLock]" = weakref.WeakSet()
_joining = threading.RLock()  # guards `_locks`, and keeps new threads out during a fork


class _Thread(threading.local):
    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.taken: list[threading.RLock] = []  # while it forks
        with _joining:
            _locks.add(self.lock)


_thread = _Thread()


def guard() -> AbstractContextManager[bool]:
    """Return a context manager that blocks forks by other threads. It is reentrant."""
    return _thread.lock


def guarded(function: Callable[P, Value]) -> Callable[P, Value]:
    """Decorate a function to run inside `guard`. Every function that multiplies matrices needs this."""

    @functools.wraps(function)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> Value:
        with guard():
            return function(*arguments, **keywords)

    return guarded


def _take(lock: "threading.RLock") -> bool:
    if taken := lock.acquire(timeout=_PATIENCE):
        _thread.taken.append(lock)
    return taken


def _release_threads() -> None:
    while _thread.taken:
        _thread.taken.pop().release()


def _stop_threads() -> None:
    if "dshdb.base.arrays" in sys.modules:  # numpy imports these on first use, which another thread may be amid
        importlib.import_module("numpy.ma")
        importlib.import_module("numpy.random")
    while not (_take(_joining) and all(map(_take, list(_locks)))):
        _release_threads()


def in_child(forget: Callable[[], None]) -> None:
    """Have `forget` called in every forked child."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=forget)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_stop_threads, after_in_parent=_release_threads, after_in_child=_release_threads)


class cached_property(Generic[Owner, Value]):
    """A `functools.cached_property` without the lock that it has in Python 3.11, which a child could inherit."""

    def __init__(self, make: Callable[[Owner], Value]) -> None:
        self._make = make

    def __get__(self, owner: Owner, kind: type | None = None) -> Value:
        """Compute and store the value. Two threads that race both get the one that was stored first."""
        value: Value = vars(owner).setdefault(self._make.__name__, self._make(owner))
        return value
