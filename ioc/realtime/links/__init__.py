"""The Python that connects the cores to the ring: it opens sockets and channels, and hands over.

Only for scalar BPMs and on the IOC's own clock is any of it on a frame's way: see `made_frames`.
`wiring`, `real_time` and `listener` import no EPICS library.
"""
