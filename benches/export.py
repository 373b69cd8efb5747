"""A batch run that verifies, validates, registers, signs and writes one feed."""

import subprocess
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
    """Its seconds on both cores, and its megabytes at the peak.

    GNU time measures both, since the peak of a child of ours would include our own.
    """
    pinned = f"timeout 600 taskset --cpu-list {LOAD_CORE},{SERVER_CORE} time --format %e,%M --output usage {command}"
    subprocess.run(pinned.split(), cwd=files, stdout=subprocess.DEVNULL, check=True)
    seconds, kibibytes = (files / "usage").read_text().split(",")
    output = files / "out/entities.xml"
    require(output.read_bytes().count(b' registrationAuthority="urn:bench"') == ENTITIES, "a wrong feed")
    output.unlink()
    return float(seconds), int(kibibytes) * 1024 / 1e6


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
