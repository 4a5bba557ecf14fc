"""A pytest plugin for `make test-lowest`: every test runs, but most with only the first of their cases.

Further cases mostly take other settings through the same calls of Hydra, Lightning and torch. They are kept where they
reach further into a library: in the file formats, the plots, the compiled kernels and torch's modes and transforms.
"""

from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
WITH_EVERY_CASE = ["cells", "designs", "drops", "fast", "files", "kernels", "operators", "plots"]


@pytest.hookimpl(trylast=True)  # after `-m` and `-k`, which may have left out a first case
def pytest_collection_modifyitems(config, items):
    missing = [name for name in WITH_EVERY_CASE if not (TESTS / name).is_dir()]
    assert not missing, f"there is no tests/{missing[0]}"
    seen = set()
    kept = []
    left_out = []
    for item in items:
        function = (item.path, item.originalname)
        if function not in seen or item.path.parent.name in WITH_EVERY_CASE:
            kept.append(item)
        else:
            left_out.append(item)
        seen.add(function)
    items[:] = kept
    config.hook.pytest_deselected(items=left_out)
