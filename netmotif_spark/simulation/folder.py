"""A folder for simulated data, in which only what an earlier simulation wrote is ever replaced."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from hashlib import file_digest, sha256
from pathlib import Path

from netmotif_spark.common.drafts import write_whole
from netmotif_spark.common.errors import InputError

MANIFEST = ".netmotif-simulation.json"  # Each file's digest, or null while it is being written


@contextmanager
def replacing(folder: Path, names: Sequence[str]) -> Iterator[None]:
    """Makes room for these files, unless one is someone's own or has been edited, and then lists them."""
    manifest = folder / MANIFEST
    try:
        folder.mkdir(parents=True, exist_ok=True)
        listed = json.loads(manifest.read_text()) if manifest.exists() else {}
        present = [folder / name for name in names if (folder / name).exists()]
        for path in present:
            if path.name not in listed or listed[path.name] not in (None, _digest(path)):
                raise InputError(
                    f"{path} exists and is not from a simulation, or has been edited since. "
                    "Move it, or choose another --out."
                )
        write_whole(manifest, json.dumps(listed | dict.fromkeys(names)))
        for path in present:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another --out.") from None
    try:
        yield
    finally:
        others = {name: digest for name, digest in listed.items() if name not in names}
        written = {name: _digest(folder / name) for name in names if (folder / name).exists()}
        write_whole(manifest, json.dumps(others | written))


def _digest(path: Path) -> str:
    if path.is_dir():
        return sha256(
            "".join(child.name + _digest(child) for child in sorted(path.iterdir())).encode()
        ).hexdigest()
    with path.open("rb") as file:
        return file_digest(file, "sha256").hexdigest()
