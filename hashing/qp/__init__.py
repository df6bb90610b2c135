"""Many proximal bound-constrained QPs that share one matrix, by ADMM (arXiv:1412.8493)."""

from hashing.qp.binary import BinaryResult, solve_binary_lsq
from hashing.qp.result import QPResult
from hashing.qp.solver import ProxBQP, solve_proxbqp

__all__ = ["BinaryResult", "ProxBQP", "QPResult", "solve_binary_lsq", "solve_proxbqp"]
