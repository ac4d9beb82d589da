"""`python -I -S checker PROOF` exits with 0 for a valid proof. The folder may be copied anywhere."""

import importlib.util
import sys
from pathlib import Path

if len(sys.argv) != 2:
    sys.exit("usage: python -I -S checker PROOF")

# Python runs a folder without making it a package.
spec = importlib.util.spec_from_file_location("checker", Path(__file__).with_name("__init__.py"))
assert spec and spec.loader  # noqa: PT018
checker = sys.modules["checker"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(checker)
try:
    print(checker.check(sys.argv[1])[1])
except checker.Refusal as refusal:
    sys.exit(f"Refused: {refusal}")
