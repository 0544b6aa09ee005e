"""Writes a local file so that a kill or a full disk leaves the old one whole."""

from pathlib import Path


def write_whole(path: Path, text: str) -> None:
    """Writes a file by way of a draft beside it, which the next write uses again."""
    path = path.resolve()  # A link stays one.
    draft = path.with_name(f".{path.name}.netmotif-draft")
    draft.write_text(text, "utf-8")
    draft.replace(path)
