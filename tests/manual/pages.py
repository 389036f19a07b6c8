"""Reads the manual's Markdown: its fenced blocks, the commands in them, its anchors and its links."""

import re
import subprocess
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SHELLS = ("sh", "bash", "shell", "console")


@dataclass(frozen=True)
class Command:
    heading: str
    line: int
    text: str


@dataclass(frozen=True)
class Block:
    heading: str
    language: str
    line: int
    text: str

    def commands(self) -> list[Command]:
        """Bash says where a command of several lines ends."""
        commands: list[Command] = []
        pending: list[str] = []
        for number, line in enumerate(self.text.splitlines(), self.line):
            if self.language == "console":
                line = line[2:] if pending or line.startswith("$ ") else ""
            if not pending and (not line.strip() or line.lstrip().startswith("#")):
                continue
            pending.append(line)
            text = "\n".join(pending)
            if not line.endswith("\\") and subprocess.run(["bash", "-nc", text], capture_output=True).returncode == 0:
                commands.append(Command(self.heading, number - len(pending) + 1, text))
                pending = []
        assert not pending, f"the block at line {self.line} ends in a command that bash cannot parse: {pending[0]}"
        return commands


class Page:
    def __init__(self, name: str) -> None:
        self.name, self.path = name, ROOT / name
        self.blocks: list[Block] = []
        self.anchors: set[str] = set()
        self.prose = ""
        heading, repeats = "", Counter[str]()
        lines = enumerate(self.path.read_text(encoding="utf-8").splitlines(), 1)
        for number, line in lines:
            if fence := re.match(r"( *)(`{3,}|~{3,}) *(\w*)", line):
                text = ""
                for _, inner in lines:
                    if inner.strip() == fence[2]:
                        break
                    text += inner.removeprefix(fence[1]) + "\n"
                else:
                    raise AssertionError(f"{name}:{number}: the block has no end")
                self.blocks.append(Block(heading, fence[3], number + 1, text))
                continue
            self.prose += line + "\n"
            if title := re.match(r"#+ (.*)", line):
                # As GitHub makes them.
                slug = re.sub(r"\]\([^)]*\)|[^\w -]", "", title[1].lower()).replace(" ", "-")
                heading = f"{slug}-{repeats[slug]}" if repeats[slug] else slug
                repeats[slug] += 1
                self.anchors.add(heading)

    def block(self, heading: str, language: str, index: int = 0) -> Block:
        found = [block for block in self.blocks if (block.heading, block.language) == (heading, language)]
        assert index < len(found), f"{self.name}#{heading} has {len(found)} blocks of {language}, and needs more"
        return found[index]

    def commands(self) -> list[Command]:
        return [command for block in self.blocks if block.language in SHELLS for command in block.commands()]

    def says(self, pattern: str) -> re.Match[str]:
        """Finds a statement in the prose, however its lines are broken."""
        found = re.search(pattern, " ".join(self.prose.split()))
        assert found, f"{self.name} no longer says: {pattern}"
        return found

    def links(self) -> list[str]:
        prose = re.sub(r"`[^`\n]*`", "", self.prose)
        return re.findall(r"\]\(([^)\s]+)", prose) + re.findall(r"^\[[^]]+\]: *(\S+)", prose, re.MULTILINE)


def pages(*patterns: str) -> list[Page]:
    paths = {path.relative_to(ROOT) for pattern in patterns for path in ROOT.glob(pattern)}
    return [Page(str(path)) for path in sorted(paths) if not {"node_modules", ".venv", "target"} & set(path.parts)]
