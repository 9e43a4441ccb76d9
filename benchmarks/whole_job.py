"""What a job costs beyond its method: `python benchmarks/whole_job.py DATA_FOLDER [SECTION...]`."""

import bz2
import tempfile
from pathlib import Path
from statistics import median

from launching import PAPER_SETS, run_sections, solve, solves, table


def hops(data: Path) -> None:
    def case(name: str, graph: str, **options: str) -> dict[str, str]:
        method = "dpdm" if options else "dpdm-edge"
        return {"data": str(data / f"{name}.bz2"), "topology": graph, "method": method, **options}

    on_ten = [case(name, "paper-d036", **more) for name in PAPER_SETS for more in ({}, {"preset": name})]
    rows = []
    for ranks, cases in ((10, on_ten), (32, [case("a9a", "ring")])):
        runs = solves(ranks, [case | mode for case in cases for mode in ({}, {"neighbors_only": True})])
        for options, watched, alone in zip(cases, runs[::2], runs[1::2], strict=True):
            assert alone["status"] == watched["status"] == "converged"
            rounds = round(sum(watched["at_tolerance"][kind] for kind in ("vector_rounds", "scalar_rounds")))
            name, spent = (
                f"{Path(options['data']).stem}, {options['topology']} of {ranks}",
                alone["total"]["hops"],
            )
            extra = (spent - rounds) / alone["graph"]["diameter"]
            rows.append([name, alone["method"], rounds, spent, extra, watched["total"]["hops"]])
    header = ["case", "method", "rounds to 1e-10", "job's hops", "more, in diameters", "default job's hops"]
    table("--neighbors-only", header, rows)


def reference(data: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "a9a-20")
        file.write_bytes(bz2.decompress((data / "a9a.bz2").read_bytes()) * 20)
        choices = ("auto", "none")
        pairs = [
            [solve(2, "--data", file, "--reference", z)["command_seconds"] for z in choices] for _ in range(3)
        ]
    row = [*map(median, zip(*pairs, strict=True)), median(default / without for default, without in pairs)]
    table("The whole command on 20 times a9a, 2 ranks", ["default, s", "--reference none, s", "ratio"], [row])


if __name__ == "__main__":
    run_sections(__doc__, hops, reference)
