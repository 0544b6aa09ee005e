"""Storage through `pyarrow.fs`, for a client with no Java. It uses the client's own credentials."""

import re
from functools import cache

from pyarrow import ArrowInvalid, fs

from netmotif_spark.engine.files import Entry

URI = re.compile(r"(?P<scheme>[^:]+)://(?P<authority>[^/]*)(?P<path>.*)", re.DOTALL)


@cache
def _file_system(scheme: str, authority: str) -> tuple[fs.FileSystem, str]:
    """The system of a bucket or a host, and what it puts before each path."""
    try:
        system, root = fs.FileSystem.from_uri(f"{'s3' if scheme == 's3a' else scheme}://{authority}/")
    except ArrowInvalid as error:
        raise OSError(str(error)) from None
    return system, root.rstrip("/")


def _open(uri: str) -> tuple[fs.FileSystem, str]:
    parts = URI.fullmatch(uri.rstrip("/"))
    if parts is None:
        raise OSError(
            f"This client cannot open {uri}. Give a mounted folder, or a URI such as s3a://bucket/."
        )
    system, root = _file_system(parts["scheme"], parts["authority"])
    return system, root + parts["path"]


def _entry(uri: str, found: fs.FileInfo) -> Entry:
    return Entry(uri, found.type == fs.FileType.Directory, found.size or 0, (found.mtime_ns or 0) / 1e9)


class ArrowFileSystem:
    def qualified(self, path: str) -> str:
        _open(path)
        return path.rstrip("/")

    def status(self, path: str) -> Entry | None:
        system, located = _open(path)
        found = system.get_file_info(located)
        return None if found.type == fs.FileType.NotFound else _entry(path.rstrip("/"), found)

    def children(self, folder: str) -> list[Entry]:
        system, located = _open(folder)
        listed = system.get_file_info(fs.FileSelector(located, allow_not_found=True))
        return [_entry(f"{folder.rstrip('/')}/{found.base_name}", found) for found in listed]

    def read(self, path: str, most: int, offset: int) -> bytes:
        system, located = _open(path)
        with system.open_input_file(located) as file:
            return file.read_at(min(most, file.size() - offset), offset)

    def create(self, path: str, data: bytes) -> None:
        system, located = _open(path)
        with system.open_output_stream(located, compression=None) as file:
            file.write(data)

    def renamed(self, source: str, target: str) -> bool:
        system, located = _open(source)
        system.move(located, _open(target)[1])
        return True

    def delete(self, path: str) -> None:
        system, located = _open(path)
        if found := self.status(path):
            system.delete_dir(located) if found.is_folder else system.delete_file(located)
