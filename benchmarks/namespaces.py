"""Ranks in separate network namespaces, over TCP, with real delay on each edge of the graph.

    sudo python benchmarks/namespaces.py [RANKS] [DELAY_MS] [TOPOLOGY]

The default is a ring of 6 ranks with 50 ms on each edge. Only neighbours are joined by a wire, so a packet
between other ranks is forwarded, and is delayed on every edge that it crosses. Each job first runs on shared
memory, and its cost there predicts its seconds over the wires. Counted hops must do so within 10%. Estimated
hops describe another route than the job takes, so their error is only shown.

Needs root, the MPICH wheel, and Debian's iproute2, vde-switch and vde-wirefilter. It uses wirefilter because
not every kernel has netem. All devices are inside the namespaces, so the host's own network is never touched.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import networkx as nx
import numpy as np
from launching import MPIEXEC, ONE_THREAD, python, table

from dpdm_mpi.emulation.link import Link
from dpdm_mpi.graphs.build import build_topology
from dpdm_mpi.results.folder import read_summary
from dpdm_mpi.studies.time_model import Rounds, predict_job

# Without these MPICH would see that the ranks share a host, and use shared memory.
OVER_TCP = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "eth0",
}
PROBLEM = ("--dim", "100", "--cond", "10")
MOST_ERROR = 0.1
METHODS = ("dpdm", "dpdm-edge", "tree-newton")
CASES = [f"--method {name}{mode}" for mode in (" --neighbors-only", "") for name in METHODS]


def ip(*words: str) -> str:
    return subprocess.run(["ip", *words], check=True, capture_output=True, text=True).stdout


def address(rank: int) -> str:
    return f"10.77.0.{rank + 1}"


def hardware_address(rank: int) -> str:
    return f"02:00:00:00:00:{rank + 1:02x}"


@contextmanager
def network(graph: nx.Graph, delay_ms: float, scratch: Path) -> Iterator[list[str]]:
    """One namespace for each rank, and for each edge a wire that holds packets for `delay_ms`."""
    hosts = [f"dpdm-{os.getpid()}-{rank}" for rank in range(len(graph))]
    with ExitStack() as stack:

        def daemon(host: str, *command: str) -> None:
            quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(subprocess.Popen(["ip", "netns", "exec", host, *command], **quiet))
            stack.callback(process.terminate)

        for rank, host in enumerate(hosts):
            ip("netns", "add", host)
            stack.callback(ip, "netns", "delete", host)
            add_router(host, rank, graph)
        for i, j in graph.edges:
            socket = scratch / f"wire-{i}-{j}"
            daemon(hosts[i], "vde_switch", "--hub", "--tap", f"to{j}", "--sock", str(socket))
            deadline = time.monotonic() + 10
            while not (socket / "ctl").exists() and time.monotonic() < deadline:
                time.sleep(0.05)
            daemon(hosts[j], "wirefilter", "-v", f"{socket}:tap://to{i}", "-d", f"{delay_ms:g}")
        time.sleep(2)  # For the wires to come up.
        yield hosts


def add_router(host: str, rank: int, graph: nx.Graph) -> None:
    """Give a namespace its address, a tap device for each neighbour, and a shortest route to every rank."""
    # A reply may come back by another of the shortest routes, which reverse-path filtering would drop.
    settings = ("net.ipv4.ip_forward=1", "net.ipv4.conf.all.rp_filter=0", "net.ipv4.conf.default.rp_filter=0")
    ip("netns", "exec", host, "sysctl", "-w", *settings)
    ip(
        "-n", host, "link", "add", "eth0", "type", "veth", "peer", "name", "stub"
    )  # It only holds the address.
    ip("-n", host, "address", "add", f"{address(rank)}/32", "dev", "eth0")
    for device in ("lo", "eth0", "stub"):
        ip("-n", host, "link", "set", device, "up")
    for neighbor in graph[rank]:
        tap = f"to{neighbor}"
        ip("-n", host, "tuntap", "add", tap, "mode", "tap")
        ip("-n", host, "link", "set", tap, "address", hardware_address(rank), "up")
        ip("-n", host, "neighbor", "add", address(neighbor), "lladdr", hardware_address(neighbor), "dev", tap)
    for other, path in nx.shortest_path(graph, rank).items():
        if other != rank:
            first_hop = ("via", address(path[1]), "dev", f"to{path[1]}", "onlink")
            ip("-n", host, "route", "add", address(other), *first_hop, "src", address(rank))


def launch(hosts: list[str], *flags: object) -> None:
    program = [sys.executable, "-m", "dpdm_mpi", *map(str, flags), "--stall-timeout", "60"]
    parts = [word for host in hosts for word in (":", "-n", "1", "ip", "netns", "exec", host, *program)]
    environment = os.environ | ONE_THREAD | OVER_TCP
    subprocess.run([MPIEXEC, *parts[1:]], env=environment, check=True, stdout=subprocess.DEVNULL, timeout=600)


def sent_over_wires(hosts: list[str]) -> int:
    devices = [device for host in hosts for device in json.loads(ip("-n", host, "-j", "-s", "link", "show"))]
    return sum(device["stats64"]["tx"]["bytes"] for device in devices if device["ifname"].startswith("to"))


def main(ranks: int = 6, delay_ms: float = 50.0, topology: str = "ring") -> int:
    if missing := [tool for tool in ("ip", "vde_switch", "wirefilter") if not shutil.which(tool)]:
        sys.exit(f"{missing[0]} is not installed\n{__doc__}")
    graph = nx.Graph(build_topology(topology, ranks).edges.tolist())
    rows, passed = [], True
    with tempfile.TemporaryDirectory() as name, network(graph, delay_ms, Path(name)) as hosts:
        launch(
            hosts,
            "calibrate",
            "--topology",
            topology,
            "--neighbors-only",
            "--max-bytes",
            32768,
            "--out",
            name,
        )
        timed = json.loads(Path(name, "calibration.json").read_text())["rounds"]
        rounds = Rounds(*(tuple(row[key] for row in timed) for key in ("bytes", "seconds")))
        for k, case in enumerate(CASES):
            flags = (*PROBLEM, "--topology", topology, *case.split())
            local, wired = Path(name, f"local-{k}"), Path(name, f"wired-{k}")
            python(ranks, "-m", "dpdm_mpi", *flags, "--out", local)
            before = sent_over_wires(hosts)
            launch(hosts, *flags, "--out", wired)
            on_wire = sent_over_wires(hosts) - before
            summary, real = read_summary(local), read_summary(wired).total
            same = np.array_equal(np.load(local / "solution.npy"), np.load(wired / "solution.npy"))
            cost, predicted = summary.total, predict_job(summary, Link(), rounds)
            error = predicted / real.seconds - 1
            hops = f"{cost.hops}, estimated" if cost.hops_estimated else cost.hops
            overhead = on_wire / real.bytes_sent
            rows.append([case, same, overhead, hops, real.seconds, predicted, f"{error:+.1%}"])
            passed &= same and overhead > 1 and (cost.hops_estimated or abs(error) < MOST_ERROR)
    table("A bare round", ["bytes", "ms"], [[row["bytes"], 1e3 * row["seconds"]] for row in timed])
    header = ["flags", "same bits", "wire bytes / counted", "hops", "measured, s", "predicted, s", "error"]
    table(f"{ranks} namespaces on a {topology} graph, {delay_ms:g} ms an edge", header, rows)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main(*(kind(word) for kind, word in zip((int, float, str), sys.argv[1:], strict=False))))
