"""Turns the output of `shardwright bench --json` into one row of a Markdown table."""

import json
import statistics
import sys
from typing import Any

Round = dict[str, dict[str, float]]


def side(rounds: list[Round], name: str) -> list[str]:
    rate, p50, p99 = (statistics.median(one[name][key] for one in rounds) for key in ("per_second", "p50_ms", "p99_ms"))
    return [f"{rate:.0f}", f"{p50:.2f}, {p99:.1f}"]


def main() -> None:
    report: dict[str, Any] = json.load(sys.stdin)
    rounds: list[Round] = report["rounds"]
    ratios = [one["shardwright"]["per_second"] / one["baseline"]["per_second"] for one in rounds]
    ratio = f"**{statistics.median(ratios):.2f}** ({min(ratios):.2f} to {max(ratios):.2f})"
    print("|", " | ".join([sys.argv[1], *side(rounds, "shardwright"), *side(rounds, "baseline"), ratio]), "|")


if __name__ == "__main__":
    main()
