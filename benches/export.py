"""A batch run that verifies, validates, registers, signs and writes one feed."""

import os
import subprocess
import time
from pathlib import Path

from harness import documents, servers
from harness.process import LOAD_CORE, ROOT, SERVER_CORE, Server, require
from report import Results

ENTITIES = 10_000

SETTINGS = """[[mdq]]
signing = { certificate = "federation.pem", key = "federation.key" }
publish = { name = "urn:bench", cache_duration = "6h", publisher = "urn:bench" }
[[mdq.upstream]]
aggregate = "aggregate.xml"
certificate = "federation.pem"
schema = "enforce"
register = { authority = "urn:bench" }
"""

PIPELINE = """- load: [aggregate.xml verify federation.pem]
- select
- reginfo: {authority: "urn:bench"}
- pubinfo: {publisher: "urn:bench"}
- finalize: {Name: "urn:bench", cacheDuration: PT6H, validUntil: P7D}
- sign: {key: federation.key, cert: federation.pem}
- publish: out/entities.xml
"""


def _measure(command: str, files: Path) -> tuple[float, float]:
    """Its seconds on both cores, and its megabytes at the peak."""
    started = time.monotonic()
    pinned = f"timeout 600 taskset --cpu-list {LOAD_CORE},{SERVER_CORE} {command}"
    process = subprocess.Popen(pinned.split(), cwd=files, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.monotonic() - started
    process.returncode = os.waitstatus_to_exitcode(status)
    require(process.returncode == 0, f"{command} failed")
    output = files / "out/entities.xml"
    require(output.read_bytes().count(b' registrationAuthority="urn:bench"') == ENTITIES, "a wrong feed")
    output.unlink()
    return seconds, usage.ru_maxrss * 1024 / 1e6


def export(results: Results, _origin: Server, files: Path) -> None:
    """An export of 10,000 verified entities, beside pyFF's batch run of the same steps."""
    documents.signed_aggregate(files, ENTITIES)
    (files / "export.toml").write_text(SETTINGS)
    (files / "export.yaml").write_text(PIPELINE)
    ours = _measure(f"{servers.RELEASE}/metagate export --config export.toml --to out", files)
    theirs = _measure(f"env PYFF_LOCAL_COPY_DIR={files}/copies {ROOT}/target/interop/pyff/bin/pyff export.yaml", files)
    for part, own, other, unit in zip(("time", "peak memory"), ours, theirs, ("{:.1f} s", "{:,.0f} MB"), strict=True):
        figure = f"{unit.format(own)} (pyFF: {unit.format(other)})"
        results.figure(f"Export of 10,000 entities: {part}", figure, ("a fifth of pyFF's", own <= other / 5))
