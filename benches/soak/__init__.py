"""Ten minutes of changes, outages, reloads, purges and restarts, with every answer judged.

`world` says who has what, `upstreams` serves that, `proxy` asks and records, and `judge` has the manual's rules.
"""

from pathlib import Path

from harness.process import Server, require
from report import Results

from .run import run

SECONDS = 600
PAUSE = 0.2


def soak(results: Results, _origin: Server, _files: Path) -> None:
    """Ten minutes of changes, outages, reloads, purges and restarts. It is not part of the default run."""
    outcome = run(SECONDS, seed=0, pause=PAUSE)
    early, late = outcome.memory()
    is_steady = late < 1.1 * early
    results.figure(
        f"Soak with {outcome.reloads} reloads, {outcome.restarts} restarts and {outcome.purges} purges:"
        " answers; share that was owed; memory in minutes 3–4 and 9–10",
        f"{outcome.answers()}; {early:.0f} MB, {late:.0f} MB",
        ("none wrong or withheld; no growth", not outcome.complaints and is_steady),
    )
    outcome.require_no_fault()
    require(is_steady, "the soak's memory has grown")
