"""The version of the format that a file of ours states."""

from ..exceptions import require
from ..version import FORMAT_VERSION
from .arrays import Arrays, numbers


def check_format_version(arrays: Arrays) -> None:
    version = numbers(arrays, "format_version")
    require(version.size == 1 and version.item() >= 1, "format_version must be one number, 1 or more")
    require(
        version.item() <= FORMAT_VERSION,
        f"format_version is {version.item():g}, but this release reads up to {FORMAT_VERSION}; upgrade sfim-torch",
    )
