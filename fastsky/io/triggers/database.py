"""LIGO-LW tables in an SQLite database, read as the document that the same tables would make in XML."""

from contextlib import closing, suppress
from pathlib import Path

from fastsky.core.errors import InputError
from fastsky.files.paths import PathLike
from fastsky.files.text import first_bytes, one_line
from fastsky.io.ligolw import CELL_LIMIT, Document, Table

_MAGIC = b"SQLite format"
_TABLES = (
    *("sngl_inspiral", "coinc_event", "coinc_event_map", "coinc_definer"),
    *("time_slide", "process", "process_params"),
)


def is_database(path: PathLike) -> bool:
    with suppress(InputError):
        return first_bytes(path, len(_MAGIC)) == _MAGIC
    return False


def read_database(path: PathLike) -> Document:
    import sqlite3

    document, cells = Document(str(path)), 0
    failure, advice = f"{path} is a database that gives no triggers", "Give a LIGO-LW database of coincs."
    try:
        with closing(sqlite3.connect(f"{Path(path).absolute().as_uri()}?mode=ro", uri=True)) as database:
            database.text_factory = lambda text: text.decode(errors="replace")
            held = {
                name.lower()
                for (name,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            }
            for name in filter(held.__contains__, _TABLES):
                rows = database.execute(f"SELECT * FROM {name}")
                columns = [column[0].lower() for column in rows.description]
                cells += len(columns) * database.execute(f"SELECT COUNT(*) FROM {name}").fetchone()[0]
                if cells > CELL_LIMIT:
                    raise InputError(f"{path} is beyond the limit of {CELL_LIMIT:,} table cells. Split it.")
                stream = "".join(f"{_cell(value)}," for row in rows for value in row)
                document.tables[name] = Table(f"{path}: the {name!r} table", columns, ",", stream)
    except sqlite3.Error as error:
        raise InputError(f"{failure} ({one_line(error)}). {advice}") from None
    if "sngl_inspiral" not in document.tables:
        raise InputError(f"{failure}: it has no sngl_inspiral table. {advice}")
    return document


def _cell(value: object) -> str:
    if isinstance(value, int | float):
        return repr(value)
    text = value if isinstance(value, str) else ""
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
