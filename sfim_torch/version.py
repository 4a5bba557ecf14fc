"""The release, and the newest version of the file format that it reads."""

__version__ = "0.3.0"
FORMAT_VERSION = 4
