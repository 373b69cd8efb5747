"""Runs the groups that are named, or all but the soak. Start it through benches/run."""

import argparse
import os
import resource
import signal
import sys

from comparison import connections, hits, misses
from cost import cost
from discovery import discovery
from export import export
from footprint import memory
from gateway import gateway
from harness import servers
from harness.process import LOAD_CORE, ROOT
from report import Results
from resolver import resolver
from scale import aggregates, interference, listings
from soak import soak
from stampede import stampede

GROUPS = {
    group.__name__: group
    for group in (
        gateway,
        cost,
        hits,
        connections,
        misses,
        stampede,
        listings,
        aggregates,
        export,
        discovery,
        interference,
        resolver,
        memory,
        soak,
    )
}


def main() -> None:
    listed = "\n".join(f"  {name:14}{group.__doc__}" for name, group in GROUPS.items())
    parser = argparse.ArgumentParser("benches/run", epilog=listed, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP")
    chosen = parser.parse_args().groups or [name for name in GROUPS if name != "soak"]
    if unknown := set(chosen) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")

    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    os.sched_setaffinity(0, [LOAD_CORE])
    results = Results(ROOT / "target/benchmarks.json")
    with servers.scratch() as files, servers.origin(files) as origin:
        for name in chosen:
            results.begin(name)
            GROUPS[name](results, origin, files)
            results.save()
    if results.figures.keys() == GROUPS.keys():
        results.publish(list(GROUPS))
    else:
        print(f"Still to run before the page is rewritten: {' '.join(GROUPS.keys() - results.figures.keys())}")


if __name__ == "__main__":
    main()
