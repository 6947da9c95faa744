"""The process that runs one step of a job, and writes its figures to a file."""

import json
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.measure import own_peak_bytes

if __name__ == "__main__":
    module, function, arguments, answer = json.loads(sys.argv[1])
    figures = getattr(import_module(module), function)(**arguments) or {}
    Path(answer).write_text(json.dumps([figures, own_peak_bytes()], default=float))
