"""The former name of `dpdm_mpi.emulation.link`, until its last importers have moved."""

from dpdm_mpi.emulation.link import Link

__all__ = ["Link"]
