"""The commands of docs/tutorial.md work in one shell, and print what the page shows.

Only the port numbers are changed, to free ones.
"""

import os
import re
import tempfile
import unittest
from dataclasses import dataclass
from pathlib import Path

from harness import PATIENCE, Server, wait_until

TUTORIAL = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
ADDRESS = re.compile(r"127\.0\.0\.1:(\d+)")


@dataclass
class Step:
    """A block of commands, and the lines that the page shows below it."""

    commands: str
    shown: list[str]


def steps_of(page):
    steps = []
    for language, text in BLOCK.findall(page):
        if language == "sh":
            steps.append(Step(text, []))
        else:
            steps[-1].shown.extend(text.splitlines())
    return steps


def pattern_of(lines):
    """Matches output that has these lines' texts in this order. An ellipsis stands for any text."""
    return "(?s)" + ".*".join(re.escape(part) for line in lines for part in line.split("…"))


def script_of(steps):
    """Ends at the first command that fails, and keeps each step's output in a file of its own."""
    lines = ["set -e"]
    for number, step in enumerate(steps):
        lines.append(f'{{\n{step.commands}}} >"$HOME/step-{number}" 2>&1')
    return "\n".join(lines)


class Tutorial(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))

    def with_free_ports(self, page):
        for port in set(ADDRESS.findall(page)):
            reserved = Server(type(self), port)
            page = re.sub(rf"(?<=127\.0\.0\.1:){port}\b|(?<=ready ){port}\b", str(reserved.port), page)
        return page

    def run_in_a_shell(self, script):
        """Gives the shell once it has ended. Whatever it leaves running is stopped with the class."""
        shell = Server(type(self), "shell")
        (shell.folder / "metagate").symlink_to(Path(os.environ["METAGATE"]).resolve())
        shell.spawn("bash", "-c", script, PATH=f"{shell.folder}:/usr/bin:/bin")
        wait_until(
            lambda: shell.process.poll() is not None,
            lambda: f"The commands took over {PATIENCE} seconds\n{self.transcript(shell)}",
        )
        return shell

    def transcript(self, shell):
        files = [shell.log, *sorted(shell.folder.glob("step-*")), *shell.folder.glob("*/*.log")]
        return "\n".join(f"== {file.name}\n{file.read_text(errors='replace')}" for file in files)

    def test_the_commands_print_what_the_page_shows(self):
        steps = steps_of(self.with_free_ports(TUTORIAL.read_text(encoding="utf-8")))
        self.assertTrue(any(step.shown for step in steps))

        shell = self.run_in_a_shell(script_of(steps))

        self.assertEqual(shell.process.returncode, 0, self.transcript(shell))
        for number, step in enumerate(steps):
            if step.shown:
                with self.subTest(commands=step.commands):
                    output = (shell.folder / f"step-{number}").read_text(encoding="utf-8")
                    self.assertRegex(output, pattern_of(step.shown))
