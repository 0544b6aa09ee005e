"""The longest line of a text file. Spark holds a line whole, so a longer one is refused before it is read."""

from netmotif_spark.common.errors import InputError
from netmotif_spark.engine.files import Files

MAX_LINE_BYTES = 1 << 24
NEARBY_BYTES = 1 << 14  # Most lines end within so many.


def line_too_long(path: str) -> InputError:
    """The refusal."""
    return InputError(
        f"{path} has a line of over {MAX_LINE_BYTES >> 20} MB, which is the limit. Check that the file is "
        "sound. Split a long list of friends over several lines, or save the table as Parquet."
    )


def after_last_line(data: bytes) -> int:
    """How many of the bytes are whole lines."""
    return max(data.rfind(b"\n"), data.rfind(b"\r")) + 1


def refuse_long_lines(files: Files, path: str, size: int) -> None:
    """Refuses an uncompressed file with a line over the limit.

    It leaps from line end to line end, and reads about 0.1% of it.
    """
    start = 0
    while size - start > MAX_LINE_BYTES:
        end = start + MAX_LINE_BYTES + 1
        for length in (NEARBY_BYTES, end - start):
            if in_lines := after_last_line(files.read(path, length, end - length)):
                start = end - length + in_lines
                break
        else:
            raise line_too_long(path)
