"""The former name of `dpdm_mpi.comm.compression`, until its last importers have moved."""

from dpdm_mpi.comm.compression import EXACT, pack, packed_size, unpack

__all__ = ["EXACT", "pack", "packed_size", "unpack"]
