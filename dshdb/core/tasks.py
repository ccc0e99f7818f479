"""Which coroutine is running, so that a transaction can belong to it."""

import sys


def current_task() -> object | None:
    """Return the running task of asyncio or trio, if any. Neither is imported for that."""
    asyncio, trio = sys.modules.get("asyncio"), sys.modules.get("trio")
    for find in (
        getattr(asyncio, "current_task", None),
        getattr(getattr(trio, "lowlevel", None), "current_task", None),
    ):
        try:
            if find and (task := find()) is not None:
                return task  # type: ignore[no-any-return]
        except RuntimeError:  # no loop of that kind is running
            continue
    return None
