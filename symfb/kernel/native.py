"""A controller as C sees it."""

from ctypes import CFUNCTYPE, c_int, c_int64, c_void_p
from dataclasses import dataclass, field

STEP = RESET = FEED_FORWARD = CFUNCTYPE(c_int, c_void_p, c_void_p)
COAST = CFUNCTYPE(c_int, c_void_p, c_int64)


@dataclass(frozen=True, eq=False)
class Native:
    """Addresses, valid for as long as this object lives. `real` is the controller's precision.

    The functions touch no Python object and need no GIL. They work on the controller's own memory,
    so calls from C and from Python may alternate, one at a time. Each returns 0, or -1 for a value
    that is not finite or could overflow a kick, and then changes no state.

    Attributes:
        step: `int step(void *memory, const real *orbit_error)`, with a value for every BPM.
        coast: `int coast(void *memory, int64_t frames)`, which is `Controller.skip`.
        reset: `int reset(void *memory, const real *kicks)`, with a value for every corrector.
            They also become the operating point, less the feed-forward that they contain, which
            goes on as it is.
        feed_forward: `int feed_forward(void *memory, const real *kicks)`, with a value for every
            corrector. It sets `Controller.feed_forward`, and is cheap enough for every frame.
        memory: The first argument of each.
        kicks: `const real[correctors]`, the latest kicks.
        limited: One `const uint64_t`, which is `Controller.limited`.
    """

    step: int
    coast: int
    reset: int
    feed_forward: int
    memory: int
    kicks: int
    limited: int
    owner: object = field(repr=False)
