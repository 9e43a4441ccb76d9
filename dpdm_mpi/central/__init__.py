"""Work on the objective summed over all ranks: the minimiser z*, error bounds and changes of variables."""
