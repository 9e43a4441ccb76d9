"""How a run is conducted, whatever its problem and method."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from dpdm_mpi.emulation.network import Network
from dpdm_mpi.options import Options, duration, number, option, switch

CHECKPOINTING = ("checkpoint_every", "checkpoint_interval", "max_seconds")


@dataclass(frozen=True)
class RunSettings(Options):
    """Stopping, checkpoints and timing"""

    tol: float = option(1e-10, number(float, 0), "T", "the error to reach; 0 runs all of --max-iter")
    max_iter: int = option(10_000, number(int, 0), "K", "the most iterations")
    checkpoint_every: int = option(0, number(int, 0), "K", "checkpoint every K iterations")
    checkpoint_interval: float = option(0.0, duration, "TIME", "checkpoint this often, e.g. 10min")
    max_seconds: float = option(0.0, duration, "TIME", "stop this long after the start, keeping what is done")
    trace: bool = switch("write trace.json, a timeline of all ranks for Perfetto")
    repeat: int = option(1, number(int, 1), "R", "solve R times; give medians and spread")
    warmup: int = option(None, number(int, 0), "W", "untimed solves first (default: 1 with --repeat)")
    network: Network = dataclasses.field(default_factory=Network)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.warmup is None:
            object.__setattr__(self, "warmup", int(self.repeat > 1))

    @property
    def checkpoints(self) -> bool:
        return any(getattr(self, name) for name in CHECKPOINTING)

    def record(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in self.fields()} | self.network.record()
