"""The paper's constraints as parts, to compose with CVXPY. See docs/recipes/paper-study.md."""

from tuning.synthesis.sdp.lyapunov import ns3, ns4
from tuning.synthesis.sdp.model import Model
from tuning.synthesis.sdp.norms import np1, np2, ns1, ns2, rs
from tuning.synthesis.sdp.part import Part
from tuning.synthesis.sdp.solve import solve

__all__ = ["Model", "Part", "np1", "np2", "ns1", "ns2", "ns3", "ns4", "rs", "solve"]
