"""The cost of a whole job: the sum of every rank's ledger and of the method's rounds."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

from dpdm_mpi.comm.collectives import Collectives
from dpdm_mpi.comm.cost import Cost
from dpdm_mpi.loop.driver import LoopResult
from dpdm_mpi.results.summary import Spending, Summary, Total


class RankCosts(NamedTuple):
    ledger: Cost  # All but the method's rounds, in this job and in those that it resumes.
    method: Cost  # The method's rounds, and the work and seconds of its steps, which the ledger has too.


def rank_costs(world: Collectives, outcome: LoopResult) -> RankCosts:
    accounts = outcome.progress.accounts
    work = Cost(gradients=accounts.gradients, hessians=accounts.hessians, seconds=accounts.method)
    return RankCosts(world.ledger.total() + accounts.earlier, outcome.rounds + work)


def with_total(
    summary: Summary, world: Collectives, ranks: Sequence[RankCosts], earlier: Total | None = None
) -> Summary:
    """On rank 0, before it sends the summary down as its reply.

    The total covers that last reduction too, whose length in turn depends a little on the total's digits.
    `earlier` is the total of a finished run, to whose result this job only adds.
    """
    counted = None
    while (last := world.cost_with_reply(summary)) != counted:
        total = _total(ranks, last, world.tree.depth)
        summary = replace(summary, total=_added(earlier, total) if earlier else total)
        counted = last
    return summary


def _added(earlier: Total, own: Total) -> Total:
    amounts = (*(field.name for field in fields(Spending)), "path_bytes", "collectives", "opening_hops")
    sums: dict[str, Any] = {name: (getattr(earlier, name) or 0) + getattr(own, name) for name in amounts}
    return replace(earlier, **sums, hops_estimated=earlier.hops_estimated or own.hops_estimated)


def _total(ranks: Sequence[RankCosts], last: Cost, depth: int) -> Total:
    """Bytes add up over the ranks. Hops do not: they are rank 0's, and the busiest rank's in the method."""
    size, root = len(ranks), ranks[0]
    ledgers = sum((rank.ledger for rank in ranks), Cost())
    methods = sum((rank.method for rank in ranks), Cost())
    method_hops = max(rank.method.on_graph(depth).hops for rank in ranks)
    outside = (root.ledger + last).on_graph(depth)
    return Total(
        hops=outside.hops + method_hops,
        bytes_sent=ledgers.bytes_sent + last.bytes_sent + methods.bytes_sent,
        gradients=ledgers.gradients / size,
        hessians=ledgers.hessians / size,
        seconds=outside.seconds,
        path_bytes=outside.path_bytes + root.method.on_graph(depth).path_bytes,
        collectives=outside.collectives,
        method=Spending(
            hops=method_hops,
            bytes_sent=methods.bytes_sent,
            gradients=methods.gradients / size,
            hessians=methods.hessians / size,
            seconds=methods.seconds / size,
        ),
        hops_estimated=(root.ledger + root.method + last).pass_bytes > 0,
        opening_hops=depth * outside.opening_passes,
    )
