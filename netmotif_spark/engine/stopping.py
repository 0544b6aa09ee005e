"""Ctrl-C and SIGTERM: cancel the Spark jobs, and then unwind as from any failure.

An exception in the middle of a call to Java or to a server would spoil that connection, which the clean-up
needs. So a signal that arrives there only cancels the jobs, and the stage that was running raises `Stopped`.
"""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from traceback import walk_stack
from types import FrameType

TRANSPORTS = ("py4j", "grpc")  # The packages that hold such connections
CANCEL_EVERY_SECONDS = 0.2
ECHO_SECONDS = 2  # A supervisor may signal the process and then its whole group.


class Stopped(KeyboardInterrupt):
    """No `except Exception` takes it for a failure of the experiment."""


@dataclass
class StopRequest:
    number: int | None = None  # The signal, once one has come
    came_at: float = 0.0
    finishing: set[int] = field(default_factory=set)  # The threads that must not be cut short
    cancels: list[Callable[[], object]] = field(default_factory=list)


_request = StopRequest()


def is_requested() -> bool:
    """Whether a signal has asked the run to stop."""
    return _request.number is not None


def handles(number: signal.Signals) -> bool:
    """Whether our handler is installed for this signal."""
    return signal.getsignal(number) is _on_signal


def raise_if_requested() -> None:
    """Stops here, unless this thread is publishing."""
    if is_requested() and threading.get_ident() not in _request.finishing:
        raise Stopped from None


@contextmanager
def stoppable(*signals: signal.Signals) -> Iterator[StopRequest]:
    """Turns a signal into a request to stop. Only the main thread can handle signals.

    One that the caller ignores stays ignored.
    """
    if threading.current_thread() is not threading.main_thread():
        yield StopRequest()
        return
    handled = [number for number in signals if signal.getsignal(number) not in (signal.SIG_IGN, None)]
    earlier = {number: signal.signal(number, _on_signal) for number in handled}
    logged_above = logging.root.manager.disable
    try:
        yield _request
    except Exception:
        raise_if_requested()
        raise
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        logging.disable(logged_above)
        _request.number = None


@contextmanager
def keeping_our_handler() -> Iterator[None]:
    """A new SparkContext puts in a handler of its own, which calls Java from inside a call to Java."""
    ours = handles(signal.SIGINT)
    try:
        yield
    finally:
        if ours and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, _on_signal)


@contextmanager
def finishing() -> Iterator[None]:
    """What this thread does meanwhile runs to its end, unless a second signal comes."""
    thread = threading.get_ident()
    is_outermost = thread not in _request.finishing
    _request.finishing.add(thread)
    try:
        yield
    finally:
        if is_outermost:
            _request.finishing.discard(thread)


@contextmanager
def cancelled_by(cancel: Callable[[], object]) -> Iterator[None]:
    """Calls `cancel` on a signal, again and again and from another thread, until the body has ended."""
    if threading.get_ident() in _request.finishing:
        yield
        return
    raise_if_requested()
    _request.cancels.append(cancel)
    try:
        yield
    finally:
        _request.cancels.remove(cancel)
        raise_if_requested()


def _on_signal(number: int, frame: FrameType | None) -> None:
    if is_requested():
        if time.monotonic() - _request.came_at > ECHO_SECONDS:
            raise Stopped
        return
    _request.number = number
    _request.came_at = time.monotonic()
    logging.disable(logging.CRITICAL)  # Py4J logs a trace for each call that the same signal broke.
    threading.Thread(target=_keep_cancelling, daemon=True).start()
    modules = (caller.f_globals.get("__name__", "") for caller, _ in walk_stack(frame))
    if not any(module.startswith(TRANSPORTS) for module in modules):
        raise_if_requested()


def _keep_cancelling() -> None:
    while is_requested():
        for cancel in list(_request.cancels):
            with suppress(Exception):  # Java may be gone.
                cancel()
        time.sleep(CANCEL_EVERY_SECONDS)
