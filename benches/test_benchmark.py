"""The benchmark's own arithmetic and bookkeeping. Nothing here is timed."""

import io
import tempfile
import unittest
from contextlib import redirect_stdout
from pathlib import Path

from harness.load import Sample
from harness.process import file_bytes
from report import Results, with_table


def rounds(**rates):
    return [
        {server: Sample(1, rate, 1, 1, 1, 1, 0) for server, rate in zip(rates, one, strict=True)}
        for one in zip(*rates.values(), strict=True)
    ]


class Benchmark(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def test_a_table_fills_its_own_empty_place_and_no_other(self):
        page = "<!-- a -->\n<!-- end -->\ntext\n<!-- b -->\nold\n<!-- end -->\n"
        self.assertEqual(with_table(page, "a", [[r"\1"]]), page.replace("a -->\n", "a -->\n| \\1 |\n"))
        with self.assertRaisesRegex(SystemExit, "no place for the table of c"):
            with_table(page, "c", [])

    def test_the_verdict_is_the_median_of_each_rounds_ratio(self):
        # The medians of the rates, 20 and 10, would meet the target.
        measured = rounds(metagate=[14, 20, 42], nginx=[10, 10, 30], Varnish=[5, 5, 14])
        with redirect_stdout(io.StringIO()) as printed:
            Results(self.folder / "results").compare("MDQ hits", measured)
        self.assertIn("| 1.40× (1.40–2.00) | 3.00× (2.80–4.00) |", printed.getvalue())
        self.assertIn("1.5× nginx: **missed**; 2.5× Varnish: met", printed.getvalue())

    def test_saved_rounds_are_read_back(self):
        results = Results(self.folder / "results")
        results.comparisons["Cold misses"] = rounds(metagate=[1, 2], nginx=[3, 4])
        results.save()
        self.assertEqual(Results(results.path).comparisons, results.comparisons)

    def test_a_file_that_is_gone_when_its_size_is_read_counts_as_nothing(self):
        (self.folder / "kept").write_text("x")
        before = file_bytes(self.folder)
        (self.folder / "gone").symlink_to("nowhere")
        self.assertGreater(before, 0)
        self.assertEqual(file_bytes(self.folder), before)
