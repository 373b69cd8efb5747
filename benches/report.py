"""The results, and the tables and the chart that docs/performance.md shows of them."""

import json
import re
import statistics
from dataclasses import asdict
from html import escape
from pathlib import Path

from harness.load import Round, Sample, median
from harness.process import ROOT

PAGE = ROOT / "docs/performance.md"
DETAILS = ROOT / "benches/README.md"
# The figures of these groups stand in the manual, and the others among the details.
FOR_SIZING = ("cost", "aggregates", "export", "discovery", "resolver")
CHART = ROOT / "docs/images/throughput.svg"
COLOURS = {"metagate": "#1570ef", "nginx": "#12b76a", "Varnish": "#f79009", "replay": "#667085", "floor": "#c0c6d0"}
HITS = ("MDQ hits", "MDQ hits, gzip", "IIIDAP hits", "Cached 404s")


class Results:
    """Kept by group in a file, so that one group can be run again alone."""

    def __init__(self, path: Path) -> None:
        self.path, self.group = path, ""
        saved = json.loads(path.read_text()) if path.exists() else {}
        self.comparisons: dict[str, list[Round]] = {
            work: [{server: Sample(**sample) for server, sample in samples.items()} for samples in rounds]
            for work, rounds in saved.get("rounds", {}).items()
        }
        self.figures: dict[str, list[list[str]]] = saved.get("figures", {})

    def begin(self, group: str) -> None:
        self.group, self.figures[group] = group, []

    def save(self) -> None:
        self.path.write_text(json.dumps({"rounds": self.comparisons, "figures": self.figures}, default=asdict))

    def compare(self, work: str, rounds: list[Round]) -> None:
        self.comparisons[work] = rounds
        print(_table(self._samples(work) + [self._ratios(work)]), flush=True)

    def figure(self, what: str, measured: str, target: tuple[str, bool] | None = None) -> None:
        self.figures[self.group].append([what, measured, _judged(*target) if target else ""])
        print(_table(self.figures[self.group][-1:]), flush=True)

    def _samples(self, work: str) -> list[list[str]]:
        formats = {"per_second": ",.0f", "cpu_micros": ".1f", "p99_millis": ".1f", "megabytes": ".0f"}
        formats |= {"load": ".0%", "stolen": ".0%"}
        return [
            [work if server == "metagate" else "", server]
            + [f"{getattr(sample, key):{form}}" for key, form in formats.items()]
            for server, sample in self._medians(work).items()
        ]

    def _medians(self, work: str) -> Round:
        rounds = self.comparisons[work]
        return {server: median(samples[server] for samples in rounds) for server in rounds[0]}

    def _ratios(self, work: str) -> list[str]:
        """Rates are compared within each round, where they met the same machine."""
        rounds, medians = self.comparisons[work], self._medians(work)
        each = {name: [one["metagate"].per_second / one[name].per_second for one in rounds] for name in medians}
        ratio = {name: statistics.median(ratios) for name, ratios in each.items()}
        if work in HITS:
            targets = {
                "1.5× nginx": ratio["nginx"] >= 1.5,
                "2.5× Varnish": ratio["Varnish"] >= 2.5,
                "nginx's p99": medians["metagate"].p99_millis <= medians["nginx"].p99_millis,
            }
            target = "; ".join(_judged(*verdict) for verdict in targets.items())
        elif work.startswith("Gateway"):
            target = _judged("1.2× nginx", ratio["nginx"] >= 1.2)
        elif work == "Cold misses":
            target = _judged("0.7× nginx", ratio["nginx"] >= 0.7)
        else:
            target = _judged("ahead of nginx", ratio["nginx"] > 1)
        times = [
            f"{ratio[name]:.2f}× ({min(each[name]):.2f}–{max(each[name]):.2f})" if name in ratio else ""
            for name in ("nginx", "Varnish")
        ]
        shares = [f"{ratio[name]:.0%}" if name in ratio else "" for name in ("replay", "floor")]
        return [work, *times, *shares, target]

    def publish(self, groups: list[str]) -> None:
        """Rewrites the chart, and each table of the page that stands between two comments.

        Targets are only printed during a run. The page has the figures alone.
        """
        columns = ["Work", "Server", "Requests/s", "CPU µs/request", "p99 ms", "Memory MB", "Load's core", "Host took"]

        def figures(is_for_sizing: bool) -> list[list[str]]:
            chosen = (group for group in groups if (group in FOR_SIZING) == is_for_sizing)
            return [["What", "Measured"], *(row[:-1] for group in chosen for row in self.figures[group])]

        ratios = [["Work", "Of nginx", "Of Varnish"], *(self._ratios(work)[:3] for work in self.comparisons)]
        samples = [columns, *(row for work in self.comparisons for row in self._samples(work))]
        for path, name, (head, *rows) in [
            (PAGE, "ratios", ratios),
            (PAGE, "figures", figures(True)),
            (DETAILS, "samples", samples),
            (DETAILS, "details", figures(False)),
        ]:
            path.write_text(with_table(path.read_text(), name, [head, ["---"] * len(head), *rows]))
        CHART.write_text(self._chart())

    def _chart(self) -> str:
        medians = {work: self._medians(work) for work in self.comparisons}
        most = max(sample.per_second for samples in medians.values() for sample in samples.values())
        parts, y = [], 44
        for index, (server, colour) in enumerate(COLOURS.items()):
            parts.append(f'<rect x="{300 + 90 * index}" y="14" width="11" height="11" fill="{colour}"/>')
            parts.append(f'<text x="{316 + 90 * index}" y="24">{server}</text>')
        for work, samples in medians.items():
            parts.append(f'<text x="190" y="{y + 11}" text-anchor="end">{escape(work)}</text>')
            for server, sample in samples.items():
                rate = sample.per_second
                width = 490 * rate / most
                parts.append(f'<rect x="200" y="{y}" width="{width:.0f}" height="12" fill="{COLOURS[server]}"/>')
                parts.append(f'<text x="{205 + width:.0f}" y="{y + 10}" font-size="11">{rate:,.0f}</text>')
                y += 14
            y += 12
        return "\n".join([
            f'<svg xmlns="http://www.w3.org/2000/svg" width="760" height="{y}" style="font: 13px sans-serif">',
            '<rect width="100%" height="100%" fill="white"/>',
            '<text x="14" y="24" font-weight="bold">Requests a second on one core</text>',
            *parts,
            "</svg>\n",
        ])  # fmt: skip


def with_table(page: str, name: str, rows: list[list[str]]) -> str:
    place = re.search(f"(?s)<!-- {name} -->\n(.*?)<!-- end -->", page)
    if not place:
        raise SystemExit(f"a page has no place for the table of {name}")
    return f"{page[: place.start(1)]}{_table(rows)}\n{page[place.end(1) :]}"


def _judged(target: str, met: bool) -> str:
    return f"{target}: {'met' if met else '**missed**'}"


def _table(rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
