"""Pins on an environment's memory map, which can move or close only while there are none."""

import math
import threading
import time
from collections.abc import Callable

import lmdb

Parked = Callable[[], Callable[[], None] | None]  # a weak reference to the way to end a use

_PAUSE = 0.0005  # seconds between polls
_PATIENCE = 0.05  # seconds for which a resize first holds up new uses


class Use:
    """One reader's or writer's pin on the map.

    This holds the only reference to a read transaction, and dropping it ends the transaction. In a forked child,
    py-lmdb then leaves the parent's reader slot alone, which `abort` or closing the environment would clear.
    """

    __slots__ = ("busy", "parked", "threads", "transaction")

    def __init__(self) -> None:
        self.threads = [threading.get_ident()]  # its own, and those that work for it
        self.busy = False  # inside its block; one that Ctrl-C left behind is not
        self.parked: Parked | None = None  # if it may last for as long as the application likes
        self.transaction: lmdb.Transaction | None = None


class Uses:
    def __init__(self) -> None:
        self._open: set[Use] = set()
        self._closed_to_new = False

    def enter(self, use: Use) -> None:
        """Register a use, waiting while a resize is under way. The usual path takes no lock."""
        self._open.add(use)
        while self._closed_to_new:
            self._open.discard(use)
            time.sleep(_PAUSE)
            self._open.add(use)

    def leave(self, use: Use) -> None:
        use.transaction = None
        self._open.discard(use)

    def forget(self) -> None:
        """Drop all uses. A forked child does this, since they are its parent's."""
        for use in self._open.copy():
            self.leave(use)
        self._closed_to_new = False

    def busy_in_this_thread(self) -> bool:
        """Return whether this thread is inside a use, as when a logging or signal handler calls dshdb."""
        return any(use.busy and threading.get_ident() in use.threads for use in self._open.copy())

    def drain(self, seconds: float = math.inf) -> bool:
        """Wait for the uses that other threads have now, and say whether they ended in time."""
        deadline = time.monotonic() + seconds
        for use in self._open.copy():
            while use in self._open:
                if use.parked and (let_go := use.parked()):
                    let_go()
                if threading.get_ident() in use.threads:
                    break
                if time.monotonic() > deadline:
                    return False
                time.sleep(_PAUSE)
        return True

    def hold_off(self) -> None:
        """Wait until no other thread has a use, and allow none until `resume`.

        Searches go on while a long use, such as a backup's, is waited for. The timeout doubles each time, so that
        long ones which overlap cannot put off a resize for ever.
        """
        patience = _PATIENCE
        self._closed_to_new = True
        while not self.drain(patience):
            self._closed_to_new = False
            self.drain()
            self._closed_to_new = True
            patience *= 2

    def resume(self) -> None:
        self._closed_to_new = False
