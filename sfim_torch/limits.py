"""The largest jobs and files that are accepted; docs/running.md states them."""

from .exceptions import require

MAX_ATOMS = 65_536
MAX_LAYERS = 64
MAX_USERS = 256
MAX_ANTENNAS = 4_096
MAX_PATHS = 10_000
MAX_SUBCARRIERS = 4_096
MAX_SLOTS = 4_096
MAX_TARGETS = 256
MAX_DROPS = 10_000_000
MAX_FILE_BYTES = 4 * 2**30


def check_limit(what: str, count: int, limit: int) -> None:
    require(count <= limit, f"{what} is {count:,}, above the limit of {limit:,}")


def check_unpacked(size: int) -> None:
    check_limit("the unpacked size in bytes", size, MAX_FILE_BYTES)
