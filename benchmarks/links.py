"""Fewer bits and failing links: `python benchmarks/links.py DATA_FOLDER [SECTION...]`."""

from pathlib import Path
from typing import Any

from launching import PAPER_SETS, run_sections, solves, table


def counts(data: Path) -> None:
    cases: dict[str, dict[str, Any]] = {f"DPDM, {name} preset": {"preset": name} for name in PAPER_SETS}
    cases |= {f"dpdm-edge, {name}": {"method": "dpdm-edge"} for name in (*PAPER_SETS, "australian")}
    cases["dpdm-edge, mushrooms --memory 10"] = {"memory": 10}
    networks = [{}, {"wire_bits": 8}, {"wire_bits": 4}, {"link_loss": 0.3}]
    rows = []
    for title, options in cases.items():
        rows.append(
            {"data": data / f"{title.split()[1]}.bz2", "topology": "paper-d036", "max_iter": 600} | options
        )
    runs = iter(solves(10, [row | network for row in rows for network in networks]))
    lines = []
    for title in cases:
        found = [next(runs) for _ in networks]
        plain, *others = (run["at_tolerance"] for run in found)
        k = [
            round(run["at_tolerance"]["iteration"]) if run["status"] == "converged" else run["reason"]
            for run in found
        ]
        fewer = [plain["bytes_sent"] / run["bytes_sent"] for run in others]
        whole = found[0]["total"]["bytes_sent"] / found[1]["total"]["bytes_sent"]
        lines.append([title, k[0], plain["bytes_sent"] / 1e6, k[1], fewer[0], whole, k[2], fewer[1], k[3]])
    header = [
        "case",
        "64 bits",
        "MB",
        "8 bits",
        "times fewer bytes",
        "in the whole job",
        "4 bits",
        "times fewer",
        "30% of links down",
    ]
    table("Iterations to 1e-10 on paper-d036", header, lines)


def seconds(data: Path) -> None:
    cases = {
        "DPDM, quadratic, p = 1000": {"method": "dpdm", "alpha": 2.8, "beta": 0.3, "theta": 0.2},
        "DPDM, a9a preset": {"data": data / "a9a.bz2", "preset": "a9a"},
        "dpdm-edge, w8a": {"data": data / "w8a.bz2", "method": "dpdm-edge"},
    }
    networks = [
        {"wire_bits": bits, "emulate_bandwidth": rate} for rate in ("10Mbit", None) for bits in (64, 8)
    ]
    runs, rows = (
        iter(solves(2, [case | network | {"repeat": 3} for case in cases.values() for network in networks])),
        [],
    )
    for title in cases:
        found = [next(runs) for _ in networks]
        slow, packed, *free = (run["timing"]["repeats"]["solve"]["median"] for run in found)
        each = [1e6 * time / run["iterations"] for time, run in zip(free, found[2:], strict=True)]
        rows.append([title, slow, packed, slow / packed, round(each[0]), round(each[1] - each[0])])
    header = [
        "case",
        "64 bits, s",
        "8 bits, s",
        "times sooner",
        "unlimited: an iteration, µs",
        "packing adds",
    ]
    table("2 ranks over an emulated 10 Mbit link", header, rows)


if __name__ == "__main__":
    run_sections(__doc__, counts, seconds)
