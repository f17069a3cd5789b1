"""Run one job, such as `ours.fit`, on a file. It prints what it found as JSON."""

import importlib
import json
import sys

module, _, name = sys.argv[1].partition(".")
result = getattr(importlib.import_module(f"benchmarks.{module}"), name)(sys.argv[2])
if not isinstance(result, dict):
    result = {} if result is None else {"estimates": [float(value) for value in result]}
print(json.dumps(result))
