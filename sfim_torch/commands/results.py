"""results.csv: a row for each finished point of a sweep."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock

from ..exceptions import require
from ..settings.overrides import flattened, key_of, spelt, value_of

_NAME = "results.csv"
_OWN = ("job", "folder")


def stored_rows(out: Path) -> list[dict[str, str]]:
    """The rows that earlier points left in `out`. A file of that name that is not a sweep's is refused."""
    if not (out / _NAME).exists():
        return []
    with (out / _NAME).open(encoding="utf-8-sig", errors="replace", newline="") as file:
        rows = list(csv.DictReader(file))
    ours = rows and all((row.get("job") or "").isdigit() and row.get("folder") and None not in row for row in rows)
    require(ours, f"{out} holds a {_NAME} that is not as a sweep wrote it; move it, or choose another out")
    return rows


def add_result(out: Path, job: int, swept: Sequence[str], summary: Mapping[str, Any], folder: Path) -> None:
    """Each point adds its own row, so that the table is up to date under any launcher and after any interruption."""
    from ..files.tables import write_table

    values = {key_of(item): value_of(item) for item in swept}
    row: dict[str, Any] = {key: value if isinstance(value, str) else spelt(value) for key, value in values.items()}
    numbers = {key: value for key, value in flattened(summary).items() if isinstance(value, int | float | None)}
    name = folder.resolve().relative_to(out.resolve()).as_posix()
    row |= numbers | {"warnings": len(summary["warnings"]), "job": job, "folder": name}
    with FileLock(out / ".results.lock"):
        rows = [*(old for old in stored_rows(out) if old["folder"] != name), row]
        keys = dict.fromkeys(key for each in (row, *rows) for key in each if key not in _OWN)
        header = [*keys, *_OWN]
        rows = sorted(rows, key=lambda each: int(each["job"]))
        write_table(out / _NAME, header, ([each.get(key) for key in header] for each in rows))
