"""The entry of the ring's thread."""

from numba import carray

from sim_ioc.wire.build import FUNCTION
from sim_ioc.wire.compiled.frames import make_frame, run
from sim_ioc.wire.compiled.model import take_up_faults, take_up_setpoints
from sim_ioc.wire.compiled.tools import planes_of
from sim_ioc.wire.memory import HEAD, Operation
from symfb.native.language import memcpy, pointer, pthread_mutex_lock, pthread_mutex_unlock


def entry(address: int, operation: int, size: int, place: int, old: int, new: int) -> int:
    head = carray(pointer(address), 1, HEAD)[0]
    if operation == Operation.RUN:
        run(head)
    elif operation == Operation.ADVANCE:
        make_frame(head, size - 1)
    else:
        pthread_mutex_lock(head.mutex)
        memcpy(old, place, size)
        if new:
            memcpy(place, new, size)
            for plane in planes_of(head):
                take_up_setpoints(plane)
                take_up_faults(plane)
        pthread_mutex_unlock(head.mutex)
    return 0


EXPORTS = {FUNCTION: (entry, "i8(i8, i8, i8, i8, i8, i8)")}
