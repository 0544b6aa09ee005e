"""Compiles kernels, with a cache that also works from a zip or a read-only install."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import resources
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from netmotif_spark.common.home import cache_home, spare_home


class MendingCache(FunctionCache):
    """Numba's own fails for good once a full disk or a killed copy has damaged one of its files."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        """A damaged entry is dropped, and its kernel compiled again."""
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """A cache that cannot be written is no reason to fail."""
        with suppress(Exception):  # The kernel is compiled, and only the next process would miss it.
            super().save_overload(signature, compiled)


@cache
def _source_copies() -> Path:
    """Numba caches beside a kernel's file, and only notices edits to that one file.

    So kernels claim to live in a copy of their sources, in a folder named after all of them.
    """
    files = [
        file for file in resources.files("netmotif_spark.kernels").iterdir() if file.name.endswith(".py")
    ]
    sources = dict(sorted((file.name, file.read_bytes()) for file in files))
    digest = hashlib.sha256(b"".join(sources.values())).hexdigest()[:16]
    with suppress(OSError):
        folder = _copied(sources, cache_home() / "kernels" / digest)
        if os.access(folder, os.W_OK):
            return folder
    return _copied(sources, spare_home() / "kernels" / digest)


def _copied(sources: dict[str, bytes], folder: Path) -> Path:
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft = folder.with_name(uuid.uuid4().hex)
        draft.mkdir()
        for name, source in sources.items():
            (draft / name).write_bytes(source)
        with suppress(OSError):  # Another process got there first.
            draft.rename(folder)
        shutil.rmtree(draft, ignore_errors=True)
    return folder


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        copy = _source_copies() / Path(function.__code__.co_filename).name
        function.__code__ = function.__code__.replace(co_filename=str(copy))
        compiled = numba.njit(cache=True, **options)(function)
        compiled._cache = MendingCache(function)
        return compiled
    except (OSError, RuntimeError):  # Nowhere is writable: compile once per process.
        return numba.njit(**options)(function)


kernel: Callable[[Callable[..., Any]], Any] = _compile
# For code that allocates nothing: counting references to its array views would cost more than its loops.
view_kernel: Callable[[Callable[..., Any]], Any] = partial(_compile, _nrt=False)
# For the steps of an inner loop: a call would copy the description of every array that it is given.
inlined_kernel: Callable[[Callable[..., Any]], Any] = partial(_compile, _nrt=False, forceinline=True)
# Float sums only vectorise when the compiler may reorder them.
summing_kernel: Callable[[Callable[..., Any]], Any] = partial(_compile, fastmath={"reassoc"}, _nrt=False)
