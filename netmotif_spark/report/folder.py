"""The `reports` folder, in which only our own pages are ever replaced."""

from netmotif_spark.common.errors import InputError
from netmotif_spark.tables.older_rows import FORMAT_1_PAGE
from netmotif_spark.tables.store import Store

HEAD_BYTES = 4000
MARK = b'<meta name="generator" content="netmotif-spark">'
INDEX = "index.html"
SPARE_INDEX = "netmotif-index.html"


def index_name(store: Store) -> str:
    """Another name, if a file of the user's has the usual one."""
    return SPARE_INDEX if _is_foreign(store, INDEX) else INDEX


def write_page(store: Store, name: str, page: str) -> str:
    """Returns its path. A file that is not ours is never overwritten."""
    path = _path(store, name)
    if _is_foreign(store, name):
        raise InputError(f"{path.removeprefix('file:')} was not written by netmotif. Move it.")
    store.files.write(path, page.encode())
    return path.removeprefix("file:")


def page_names(store: Store, name: str, text: str) -> bool:
    """Whether the page exists and holds this text."""
    path = _path(store, name)
    return store.files.exists(path) and text.encode() in store.files.read(path)


def _path(store: Store, name: str) -> str:
    return f"{store.files_root}/reports/{name}"


def _is_foreign(store: Store, name: str) -> bool:
    found = store.files.status(_path(store, name))
    if found is None or found.is_folder:
        return found is not None
    head = store.files.read(found.path, HEAD_BYTES)
    return MARK not in head and FORMAT_1_PAGE not in head
