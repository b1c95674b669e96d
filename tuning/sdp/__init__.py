"""The paper's constraints as parts, to compose with CVXPY. See docs/recipes/paper-study.md."""

from tuning.sdp.algorithm import solve
from tuning.sdp.constraints import Part, np1, np2, ns1, ns2, ns3, ns4, rs
from tuning.sdp.model import Model

__all__ = ["Model", "Part", "np1", "np2", "ns1", "ns2", "ns3", "ns4", "rs", "solve"]
