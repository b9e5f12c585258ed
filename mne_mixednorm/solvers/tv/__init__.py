"""TV-L1: total variation on a graph, plus sparsity."""
