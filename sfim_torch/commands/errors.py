"""How the commands show notes and errors: in one line each, with no traceback."""

import errno
import io
import os
import signal
import sys
import sysconfig
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..exceptions import SfimError, SfimWarning, is_out_of_memory, one_line
from ..machine import share_processors
from ..settings.composing import plain_errors


def _show_once(shown: set[str], message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
    line = f"{'Note' if issubclass(category, SfimWarning) else category.__name__}: {message}"
    if line not in shown:
        shown.add(line)
        print(line, file=sys.stderr)


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    if not isinstance(failure.exc_value, OSError):  # TensorBoard's writer raises it again in the main thread
        threading.__excepthook__(failure)


def _place_in_users_code(error: Exception) -> str | None:
    """The last line of a user's own solver, objective or callback that `error` came through."""
    installed = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")] + [Path(__file__).parents[1]]
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        path = Path(frame.filename)
        if path.is_file() and "site-packages" not in path.parts and not any(map(path.is_relative_to, installed)):
            return f"{path}, line {frame.lineno}"
    return None


@contextmanager
def reporting(config_name: str, after_interrupt: str = "") -> Iterator[None]:
    """End with one line and a non-zero status, not a traceback, on anything that is not a bug."""
    # A launcher would pass this machine's quota on to the nodes that run its jobs.
    share_processors(within_quota=not any(argument.startswith("hydra/launcher") for argument in sys.argv))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and leaves the reporting to us
    warnings.showwarning = partial(_show_once, set())
    threading.excepthook = _thread_failed
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII terminal must not fail on ±
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with plain_errors(config_name):
            yield
    except (SfimError, OSError) as error:
        disk_full = os.strerror(errno.ENOSPC) in str(error)
        sys.exit(f"Error: {error}. {after_interrupt}" if disk_full else f"Error: {error}")
    except KeyboardInterrupt:
        print(f"\nInterrupted. {after_interrupt}", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        if is_out_of_memory(error):
            sys.exit("Error: out of memory; lower drops.count, training.batch_size or the size of the stack")
        if place := _place_in_users_code(error):
            sys.exit(f"Error: {place}: {one_line(error)}. For a traceback, run it from Python with sfim_torch.train")
        raise
