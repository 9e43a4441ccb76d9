"""tree-newton, this project's Newton method along a spanning tree."""
