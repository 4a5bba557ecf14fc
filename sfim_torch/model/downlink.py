"""The two kinds of link that users hold."""

from ..shortcuts import stock
from .directions import Direction, Upward
from .module import LinkModule


@stock
class Downlink(LinkModule):
    """The base station sends, with one budget for all streams. `__init__` explains the arguments."""

    DIRECTION = Direction()


@stock
class Uplink(LinkModule):
    """The users send, each with the whole budget `power_dbm`. It takes the arguments of `Downlink`.

    With `precoder="digital"`, the base station combines its antennas by MMSE.
    """

    DIRECTION = Upward()


MODULES = {kind.DIRECTION.name: kind for kind in (Downlink, Uplink)}
