"""Reading MATLAB files in a helper process: on a damaged one, SciPy's and HDF5's C code can crash or hang."""

import atexit
import functools
import os
import pickle
import sys
import threading
import warnings
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

from ..exceptions import SfimError, SfimWarning, warn
from ..machine import start_module

_PATIENCE_S = 60
_SLOWEST_BYTES_PER_S = 1e6
_LOCK = threading.Lock()


def _serve() -> None:
    """Answer each path on standard input with (the arrays or an error, the notes), until the input ends."""
    from .matlab import read_mat

    answers = sys.stdout.buffer
    sys.stdout = sys.stderr
    while True:
        path = pickle.load(sys.stdin.buffer)  # its EOFError ends the helper with its parent
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            try:
                result: Any = read_mat(path)
            except (SfimError, PermissionError) as error:
                result = error
            except Exception as error:
                result = RuntimeError(str(error))
        pickle.dump((result, [str(note.message) for note in notes if note.category is SfimWarning]), answers)
        answers.flush()


def _end(helper: Any, process: int) -> None:
    if process == os.getpid() and not helper.stdout.closed:  # a forked process leaves its parent's helper alone
        helper.kill()
        helper.communicate()


@functools.cache
def _helper(process: int) -> Any:
    """One for each `process`, kept for further files. It needs no torch, so it starts quickly."""
    helper = start_module(__name__, start_new_session=True, stdin=PIPE, stdout=PIPE, stderr=DEVNULL)
    atexit.register(_end, helper, process)
    return helper


def read_mat_isolated(path: Path) -> dict[str, Any]:
    with _LOCK:
        helper = _helper(os.getpid())
        watchdog = threading.Timer(_PATIENCE_S + path.stat().st_size / _SLOWEST_BYTES_PER_S, helper.kill)
        watchdog.start()
        try:
            pickle.dump(path.absolute(), helper.stdin)
            helper.stdin.flush()
            result, notes = pickle.load(helper.stdout)  # what our own helper made of the file, never the file's bytes
        except BaseException as error:
            _helper.cache_clear()
            _end(helper, os.getpid())
            raise RuntimeError("the reader crashed or hung") if isinstance(error, Exception) else error from None
        finally:
            watchdog.cancel()
    if isinstance(result, Exception):
        raise result
    for note in notes:
        warn(note)
    return result


if __name__ == "__main__":
    _serve()
