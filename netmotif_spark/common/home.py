"""Where jars and compiled kernels are kept between runs."""

import os
from pathlib import Path


def cache_home() -> Path:
    if chosen := os.environ.get("NETMOTIF_HOME"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "netmotif-spark"
