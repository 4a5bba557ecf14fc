"""A `-m` sweep: its points, and results.csv, which has a row for each finished one."""

import csv
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock
from hydra.core.override_parser.overrides_parser import OverridesParser

from ..exceptions import require
from ..settings.overrides import flattened, key_of, spelt, value_of

_NAME = "results.csv"
_OWN = ("job", "folder")


def swept_keys(overrides: Sequence[str]) -> list[str]:
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return [override.key_or_group for override in parsed if override.is_sweep_override()]


def sweep_points(overrides: Sequence[str], *, grid: bool) -> list[list[str]]:
    """The overrides of each point of a `grid`. Another sweeper chooses its own, so these are its two far corners."""
    choices = []
    for override in OverridesParser.create().parse_overrides(list(overrides)):
        key = override.get_key_element()
        if override.is_interval_sweep():
            require(not grid, f"{override.input_line} needs a sweeper that samples, such as hydra/sweeper=optuna")
            interval: Any = override.value()
            choices.append([f"{key}={interval.start}", f"{key}={interval.end}"])
        elif override.is_sweep_override():
            choices.append([f"{key}={value}" for value in override.sweep_string_iterator()])
        else:
            choices.append([str(override.input_line)])
    if not grid:
        return [[values[end] for values in choices] for end in (0, -1)]
    return [list(point) for point in itertools.product(*choices)]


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
    from ..files.tables import as_value, write_table

    values = {key_of(item): value_of(item) for item in swept}
    row: dict[str, Any] = {
        key: as_value(value) if isinstance(value, str) else spelt(value) for key, value in values.items()
    }
    numbers = {key: value for key, value in flattened(summary).items() if isinstance(value, int | float | None)}
    name = folder.resolve().relative_to(out.resolve()).as_posix()
    row |= numbers | {"warnings": len(summary["warnings"]), "job": job, "folder": name}
    with FileLock(out / ".results.lock"):
        rows = [*(old for old in stored_rows(out) if old["folder"] != name), row]
        keys = dict.fromkeys(key for each in (row, *rows) for key in each if key not in _OWN)
        header = [*keys, *_OWN]
        rows = sorted(rows, key=lambda each: int(each["job"]))
        write_table(out / _NAME, header, ([each.get(key) for key in header] for each in rows))
