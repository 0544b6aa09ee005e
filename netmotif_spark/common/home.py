"""Where jars and compiled kernels are kept between runs."""

import os
import stat
import tempfile
from pathlib import Path


def cache_home() -> Path:
    """The folder for jars, compiled kernels and logs."""
    if chosen := os.environ.get("NETMOTIF_HOME"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "netmotif-spark"


def spare_home() -> Path:
    """Gives a cache folder for an executor whose own home cannot be written.

    Code is loaded from it, so it must be private.
    """
    user = os.getuid()
    folder = Path(tempfile.gettempdir(), f"netmotif-spark-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != user or found.st_mode & 0o077:
        raise PermissionError(f"{folder} is not this user's alone.")
    return folder
