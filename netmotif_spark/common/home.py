"""Where jars and compiled kernels are kept between runs."""

import os
import re
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

CLASS_ARCHIVE_MAGIC = (0xF00BABA8).to_bytes(4, sys.byteorder)


def cache_home() -> Path:
    """The folder for jars, compiled kernels and logs."""
    if chosen := os.environ.get("NETMOTIF_HOME"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "netmotif-spark"


def spare_home() -> Path:
    """For an executor whose own home cannot be written. Code is loaded from it, so it must be private."""
    user = os.getuid()
    folder = Path(tempfile.gettempdir(), f"netmotif-spark-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != user or found.st_mode & 0o077:
        raise PermissionError(f"{folder} is not this user's alone.")
    return folder


def remove_class_archives() -> None:
    """Earlier releases saved Java's classes here, in files of 150 MB that nothing reads now."""
    folder = cache_home() / "classes"
    with suppress(OSError):
        for archive in folder.iterdir():
            if re.fullmatch(r"[0-9a-f]{32}\.jsa", archive.name):
                with archive.open("rb") as file:
                    is_ours = CLASS_ARCHIVE_MAGIC.startswith(file.read(4))  # It may be empty, or cut short.
                if is_ours:
                    archive.unlink()
        folder.rmdir()
