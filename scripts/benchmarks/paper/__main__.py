"""Rerun section 4 of the paper, and rewrite the tables and plots of docs/paper.md."""

import sys

from benchmarks.harness import main
from benchmarks.paper import agreement, tables

sys.exit(main("scripts/paper", __doc__, [tables.TOPIC, agreement.TOPIC]))
