"""Check the package on a real GPU, and time it there. `make test-gpu` runs this.

It tests the code of this clone with the interpreter that runs it, and installs nothing. Each result is printed and
added to the report as it comes, the most telling first. Without a GPU it fails.

What must hold in each section:
    kernels: each Triton kernel, alone and in nine links, gives the values and gradients of plain PyTorch in float64, to
        1e-4 in float32 and to 1e-10 in float64.
    default: the default sfim-train takes the GPU, and its sum rate is within 1% of the CPU's.
    jobs: small runs of different links, solvers and objectives give the CPU's rates to 1e-6 in float64.
    graphs: CUDA graphs change no bit of a result.
    resume: a run that is interrupted on the GPU goes on on the CPU.
    memory: a batch that does not fit is halved, with the same result. Without room for one drop, the CPU takes over.
    steps, search, launches: timings, if no check has failed. A long search is timed on fewer drops, and marked.
    links: the timings of other links.
"""

import argparse
import os
import re
import sys
import tempfile
import time
import tomllib
import traceback
import warnings
from contextlib import contextmanager, nullcontext
from importlib import metadata
from pathlib import Path

from report import Report

ROOT = Path(__file__).resolve().parents[2]
SECTIONS = ("kernels", "default", "jobs", "graphs", "resume", "memory", "steps", "links", "search", "launches")


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all but links")
    parser.add_argument("--report", type=Path, default=Path(time.strftime("runs/gpu-%Y-%m-%d-%H%M%S.md")))
    parser.add_argument("--minutes", type=float, default=7.7, help="timings are scaled down or left out to fit")
    parser.add_argument("--every-job", action="store_true", help="all the jobs of tests/jobs.py, not a selection")
    parser.add_argument("--small", action="store_true", help="tiny sizes, for a mock device and interpreted kernels")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    if options.report.exists():
        parser.error(f"{options.report} exists already")
    return options


def installed_versions():
    """Of the packages that the checks need."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    names = [re.match(r"[\w-]+", requirement)[0] for requirement in project["dependencies"]]
    names = [name for name in names if name not in ("pandas", "trimesh")]  # only exports need these
    versions = {}
    for name in [*names, "triton"]:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = None
    return versions


def use_this_clone(folder):
    """Lay the package out in `folder` as an install would, with conf/ inside, for this process and those it starts."""
    package = folder / "sfim_torch"
    package.mkdir()
    for path in [*(ROOT / "sfim_torch").iterdir(), ROOT / "conf"]:
        (package / path.name).symlink_to(path)
    paths = [str(folder), str(ROOT / "tests"), str(ROOT / "scripts")]
    sys.path[1:1] = paths
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [*paths, os.environ.get("PYTHONPATH")]))


def obstacles(versions, small):
    """Why the checks cannot begin."""
    missing = [name for name, version in versions.items() if version is None]
    found = [f"{sys.executable} lacks {', '.join(missing)}"] if missing else []
    if os.environ.get("TRITON_INTERPRET") == "1" and not small:
        found.append("TRITON_INTERPRET=1 would keep the kernels off the GPU")
    if {"torch", "psutil", "lazy-loader"} & set(missing):
        return found
    from sfim_torch.machine import share_processors

    share_processors(within_quota=True)  # as the commands do, before torch is imported
    from sfim_torch.devices import NO_ANSWER, advice_on_torch, cuda_fault, gpu_count

    cards = gpu_count()
    if cards == 0:
        found.insert(0, "there is no GPU that this torch can use")
    elif fault := NO_ANSWER if cards is None else cuda_fault(0):
        found.insert(0, f"the GPU cannot be used ({fault}). {advice_on_torch()}")
    return found


def describe_machine(report, versions):
    import psutil
    import torch

    import sfim_torch as sfim
    from sfim_torch.devices import gpu_platform

    report.line(f"# sfim_torch {sfim.__version__} on {torch.cuda.get_device_name()}\n")
    report.line(f"- GPU: {torch.cuda.mem_get_info()[1] / 2**30:.0f} GiB, {gpu_platform()}")
    vectors = torch.backends.cpu.get_cpu_capability()
    report.line(f"- CPU: {psutil.cpu_count()} cores with {vectors}, {torch.get_num_threads()} threads")
    report.line(f"- Python {sys.version.split()[0]}, " + ", ".join(map(" ".join, versions.items())))


@contextmanager
def failure_reported(report, name):
    try:
        yield
    except Exception as error:
        if not isinstance(error, AssertionError):
            traceback.print_exc()
        report.failed(name, " ".join(f"{type(error).__name__}: {error}".split())[:600])


def run_checks(report, checks):
    """`checks` are (name, function). A function gives what it found, or raises an error."""
    for name, check in checks:
        with failure_reported(report, name):
            report.passed(name, check())


def run_sections(report, lab, chosen):
    import checks
    import timings

    for name in sorted(chosen, key=SECTIONS.index):
        if name in checks.SECTIONS:
            report.heading(checks.SECTIONS[name].__doc__)
            run_checks(report, checks.SECTIONS[name](lab))
        elif not report.failures:  # the time of a wrong result is of no use
            with failure_reported(report, name):
                timings.SECTIONS[name](lab, report)


def main():
    options = arguments()
    report = Report(options.report, options.minutes)
    versions = installed_versions()
    with tempfile.TemporaryDirectory() as folder:
        use_this_clone(Path(folder))
        if found := obstacles(versions, options.small):
            sys.exit(f"Error: nothing was checked, because {', and '.join(found)}")
        import checks
        import jobs

        import sfim_torch as sfim

        warnings.simplefilter("ignore", sfim.SfimWarning)  # the checks that care ask for them
        describe_machine(report, versions)
        lab = checks.Lab(Path(folder), options.small, options.every_job)
        with jobs.small_trial() if options.small else nullcontext():
            run_sections(report, lab, options.sections or set(SECTIONS) - {"links"})
    report.close()
    sys.exit(1 if report.failures else 0)


if __name__ == "__main__":
    main()
