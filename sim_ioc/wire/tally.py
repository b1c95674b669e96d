"""How one plane's frames were answered."""

from typing import Any, NamedTuple

import numpy as np

from sim_ioc.wire.memory import BINS_PER_E


class Tally(NamedTuple):
    """docs/reference/simulator.md defines each. The latencies are NaN until there is an answer."""

    sent: int
    answered: int
    never_answered: int
    late: int
    median_us: float
    p99_us: float
    p999_us: float
    skipped: int
    refused: int

    @classmethod
    def of(cls, record: Any) -> "Tally":
        sent, answered = int(record["sent"]), int(record["answered"])
        bins = np.searchsorted(record["bins"].cumsum(), answered * np.array([0.5, 0.99, 0.999]))
        median, p99, p999 = np.exp((bins + 0.5) / BINS_PER_E) / 1000 if answered else [np.nan] * 3
        never = sent - answered - int(record["awaited"])
        late, skipped, refused = (int(record[name]) for name in ("late", "skipped", "refused"))
        return cls(sent, answered, never, late, median, p99, p999, skipped, refused)
