"""Refuse packed assignments such as `a, b = x, y`, which are harder to read than a statement for each name.

A swap, `a, b = b, a`, is allowed. Usage: python scripts/check_assignments.py FOLDER...
"""

import ast
import sys
from pathlib import Path


def is_packed(node: ast.AST) -> bool:
    if not isinstance(node, ast.Assign) or not isinstance(node.value, ast.Tuple | ast.List):
        return False
    values = sorted(map(ast.unparse, node.value.elts))
    unpacked = [target for target in node.targets if isinstance(target, ast.Tuple | ast.List)]
    return any(sorted(map(ast.unparse, target.elts)) != values for target in unpacked)


def main(folders: list[str]) -> int:
    found = 0
    for folder in folders:
        for path in sorted(Path(folder).rglob("*.py")):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if is_packed(node):
                    print(f"{path}:{node.lineno}: a packed assignment; write a statement for each name")
                    found += 1
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
