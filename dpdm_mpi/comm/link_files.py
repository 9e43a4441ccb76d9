"""The former name of `dpdm_mpi.emulation.link_files`, until its last importers have moved."""

from dpdm_mpi.emulation.link_files import LinkFile

__all__ = ["LinkFile"]
