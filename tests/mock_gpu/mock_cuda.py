"""Two mock CUDA devices for the CPU build of torch. Import this before torch; the first import compiles device.cpp.

The mock enforces CUDA's rules on mixing devices and on pinned memory, and lists the operations that make the host
wait. Its arithmetic is the CPU's, so it shows neither a GPU's speed nor its rounding. The environment variable
MOCK_CUDA_FAULT names one of the `FAULTS`, or is `hang`. MOCK_CUDA_CARDS says how many cards are in sight.
"""

import ctypes
import hashlib
import importlib
import os
import subprocess
import sys
import time
from contextlib import nullcontext
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

MEMORY_BYTES = 8 * 2**30
BOILERPLATE = (
    "\nCUDA kernel errors might be asynchronously reported at some other API call, so the stacktrace below might be "
    "incorrect.\nFor debugging consider passing CUDA_LAUNCH_BLOCKING=1\nCompile with `TORCH_USE_CUDA_DSA` to enable "
    "device-side assertions.\n"
)
FAULTS = {
    "old driver": "The NVIDIA driver on your system is too old (found version 11040). Please update your GPU driver by "
    "downloading and installing a new version",
    "no kernels": "CUDA error: no kernel image is available for execution on the device" + BOILERPLATE,
}


def _compiled():
    source = Path(__file__).with_name("device.cpp")
    root = Path(find_spec("torch").origin).parent
    digest = hashlib.sha256(source.read_bytes() + version("torch").encode()).hexdigest()[:12]
    library = Path(sys.prefix, f"mock-cuda-{digest}.so")
    if not library.exists():
        unfinished = library.with_suffix(f".{os.getpid()}")
        torch_itself = [f"-I{root}/include", f"-L{root}/lib", f"-Wl,-rpath,{root}/lib", "-lc10", "-ltorch_cpu"]
        subprocess.check_call(["g++", "-std=c++20", "-w", "-shared", "-fPIC", "-o", unfinished, source, *torch_itself])
        unfinished.replace(library)
    return library


assert "torch" not in sys.modules, "mock_cuda must be imported before torch"
_device = ctypes.CDLL(str(_compiled()))
_device.mock_take_waits.restype = ctypes.c_char_p
_device.mock_operations.restype = ctypes.c_int64
_device.mock_peak.restype = ctypes.c_size_t
_device.mock_limit_tensors.argtypes = [ctypes.c_size_t]
torch = importlib.import_module("torch")
_device.mock_install()
mock_graphs = importlib.import_module("mock_graphs")
_fault = None
starts = 0  # how often something needed the driver


def set_fault(name):
    """With an old driver the cards are counted, but CUDA does not start. Without kernels, each operation fails."""
    global _fault
    _fault = name
    _device.mock_fail_with(FAULTS.get(name, "").encode())


def limit_tensors(size=None):
    """Run out of memory for a tensor of more than `size` bytes."""
    _device.mock_limit_tensors(MEMORY_BYTES if size is None else size)


def operations(index):
    """How many the device has computed."""
    return _device.mock_operations(index)


def take_waits():
    """The operations that have made the host wait since the last call."""
    return _device.mock_take_waits().decode().splitlines()


class Event:
    """The device lags behind: it reaches an event when the host asks for the third time."""

    def __init__(self):
        self._asked = 0

    def record(self, stream):
        self._asked = 0

    def query(self):
        self._asked += 1
        return self._asked >= 3

    def synchronize(self):
        if self._asked < 3:
            _device.mock_note_wait(b"an event")


def _start():
    global starts
    starts += 1
    if _fault == "hang":
        time.sleep(600)
    if _fault == "old driver":
        raise RuntimeError(FAULTS[_fault])


def _needing_the_driver(function):
    return lambda *arguments, **_: _start() or function(*arguments)


def _select(device):
    """Gives the device that was selected before. A negative index selects none."""
    index = device if isinstance(device, int) else torch.device(device).index
    if index < 0:
        return -1
    before = _device.mock_selected()
    _device.mock_select(index)
    return before


def _copied(storage, device):
    """For `torch.load` and `deepcopy`: the CPU build makes a storage on a GPU only as part of a tensor."""
    as_bytes = torch.empty(0, dtype=torch.uint8, device=storage.device).set_(storage)
    return as_bytes.to(device, copy=True).untyped_storage()


torch.serialization.register_package(0, lambda _: None, lambda own, to: _copied(own, to) if "cuda" in to else None)
torch.UntypedStorage.clone = lambda own: _copied(own, own.device)
_ANSWERS = {
    "_lazy_init": None,
    "current_stream": mock_graphs.Stream(),
    "get_device_capability": (8, 0),
    "get_device_name": "mock",
    "get_rng_state_all": [],
    "is_current_stream_capturing": False,
    "mem_get_info": (MEMORY_BYTES, MEMORY_BYTES),
    "memory_allocated": 0,
    "memory_reserved": 0,
}
vars(torch.cuda).update(
    {name: _needing_the_driver(lambda *_, answer=answer: answer) for name, answer in _ANSWERS.items()},
    current_device=_needing_the_driver(_device.mock_selected),
    set_device=_needing_the_driver(_select),
    synchronize=_needing_the_driver(lambda *_: _device.mock_note_wait(b"synchronize")),
    _exchange_device=_select,
    _maybe_exchange_device=_select,
    Event=Event,
    Stream=mock_graphs.Stream,
    CUDAGraph=mock_graphs.CUDAGraph,
    stream=nullcontext,
    # Its memory has room for any number of tensors, so both the limit and the peak are those of a single one.
    set_per_process_memory_fraction=lambda share: limit_tensors(int(share * MEMORY_BYTES)),
    max_memory_reserved=_device.mock_peak,
    reset_peak_memory_stats=_device.mock_reset_peak,
    is_initialized=lambda: starts > 0,
    is_available=lambda: True,  # once Lightning is imported, torch only counts the cards
    device_count=lambda: int(os.environ.get("MOCK_CUDA_CARDS", 2)),
)
set_fault(os.environ.get("MOCK_CUDA_FAULT"))
