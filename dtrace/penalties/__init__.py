"""Penalties. Pass one as `penalty=`, or subclass `Penalty` to add your own."""

from dtrace.penalties._additive import SparsePlusLowRank
from dtrace.penalties._base import Penalty
from dtrace.penalties._common import CommonPlus
from dtrace.penalties._elastic_net import ElasticNet
from dtrace.penalties._l2 import L2
from dtrace.penalties._latent import LatentGroup
from dtrace.penalties._sparse import L1, Group
from dtrace.penalties._sparse_factors import KQTrace, SparsePCA
from dtrace.penalties._sparse_trace import SparseTrace
from dtrace.penalties._trace import Trace
from dtrace.penalties._trace_lasso import TraceLasso
from dtrace.penalties._trace_plus_ridge import TracePlusRidge
from dtrace.penalties._weighted import Weighted

__all__ = [
    "L1",
    "L2",
    "CommonPlus",
    "ElasticNet",
    "Group",
    "KQTrace",
    "LatentGroup",
    "Penalty",
    "SparsePCA",
    "SparsePlusLowRank",
    "SparseTrace",
    "Trace",
    "TraceLasso",
    "TracePlusRidge",
    "Weighted",
]
