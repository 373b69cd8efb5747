"""A shorter soak, or one with other outages, that publishes nothing: `cd benches && python3 -m soak --help`."""

import argparse
import signal
import sys

from . import PAUSE
from .run import run

parser = argparse.ArgumentParser("python3 -m soak", description="METAGATE names the binary, if not the release build.")
parser.add_argument("--seconds", type=int, default=90, help="at least 60, for every upstream to fail once")
parser.add_argument("--seed", type=int, default=0, help="decides the outages and the purges")
parser.add_argument("--pause", type=float, default=PAUSE, help="mean seconds between a client's requests")
options = parser.parse_args()

signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
outcome = run(options.seconds, options.seed, options.pause)
print(f"{outcome.answers()} owed:", ", ".join(f"{count:,} by {debt.value}" for debt, count in outcome.debts.items()))
print("Memory: {:.0f} MB, then {:.0f} MB".format(*outcome.memory()))
outcome.require_no_fault()
