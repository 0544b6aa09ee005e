"""The parent of embedded Spark's Python workers. It does once what each of them would do for itself."""

import gc
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from zipfile import ZipFile


def _prefer_installed_pyspark() -> None:
    """Spark puts a zip of its sources first, and Python compiles a zip anew at every start.

    A worker must match the JVM, so the zip gives way only to an installed copy of the same version.
    """
    for archive in [
        entry for entry in sys.path if Path(entry).name == "pyspark.zip" and Path(entry).is_file()
    ]:
        others = [entry for entry in sys.path if entry != archive]
        installed = PathFinder.find_spec("pyspark", others)
        version = Path(installed.origin).with_name("version.py") if installed and installed.origin else None
        with ZipFile(archive) as zipped:
            if version and version.is_file() and version.read_bytes() == zipped.read("pyspark/version.py"):
                sys.path[:] = others


def main() -> None:
    """Starts Spark's own worker daemon with our modules already loaded, so that each fork has them."""
    _prefer_installed_pyspark()
    from pyspark import daemon

    if sys.platform == "linux":  # Elsewhere, system libraries that these load may not survive a fork.
        import numpy as np
        import pyspark.worker  # noqa: F401

        import netmotif_spark.run.pipeline  # noqa: F401
        from netmotif_spark.kernels.bits import Stream, states

        states(np.zeros(1, np.int64), 0, Stream.FOLD)  # Numba sets itself up at its first call.
    gc.freeze()  # A worker collects garbage after every task, and would walk all these modules each time.
    daemon.manager()


if __name__ == "__main__":
    main()
