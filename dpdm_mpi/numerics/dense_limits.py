"""The largest problems on which each kind of work uses whole p×p matrices.

A dense matrix takes p² numbers to store or send, and p³/3 operations to factorise. The limits differ because
the work differs in how often it pays those costs, and in how good its matrix-free alternative is. DPDM has no
limit but memory: it never factorises its matrix, and a limited-memory one can diverge.
"""

# dpdm-edge updates a matrix for each neighbour in every iteration, and factorises one every few iterations.
# Past this p, or this many entries in the matrices of a node and its neighbours, limited memory is quicker.
EDGE_METRIC = 1500
EDGE_METRIC_ENTRIES = 1.2e7

# tree-newton forms about a dozen Hessians, and factorises and sends matrices in most rounds. Past the first p
# dpdm-edge is quicker, and past the second if each Hessian takes p gradients. benchmarks/tree_newton.py
# measures both.
TREE_NEWTON = 1000
TREE_NEWTON_BY_DIFFERENCES = 50

# The local solves of admm and sonata keep one factorisation for many iterations. Past this p they use
# conjugate gradients, which needs no Hessian to be formed.
LOCAL_HESSIAN = 500

# The stopping test may sum the nodes' Hessians several times in a run, over a slow network. Past this p it
# sums their products with vectors.
STOPPING_HESSIAN = 400

# Summed Hessians are used up to this p where their products would serve badly. For z*, products take ten
# times as many reductions, and so past this p z* is computed only on request. The error bound under a user's
# prox needs the Hessian's least eigenvalue, which products do not give.
SUMMED_HESSIAN = 2000
