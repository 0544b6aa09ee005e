"""What a query raises when it fails, on any engine."""

from importlib.util import find_spec

from pyspark.errors import PySparkException

QUERY_ERRORS: tuple[type[Exception], ...] = (PySparkException,)
if find_spec("py4j"):  # A client that only connects has none.
    from py4j.protocol import Py4JJavaError

    QUERY_ERRORS += (Py4JJavaError,)
STORAGE_ERRORS: tuple[type[Exception], ...] = (*QUERY_ERRORS, OSError)
