"""All that runs between a frame and its answer: the core, and its links to the ring.

The core is machine code on flat memory. It alone makes and sends kicks, and it stops by itself on
a fault. Start with `frame.answer`, which takes one frame through these parts:

    readings     the frame's counter, and which BPMs can be read
    interlocks   the beam current and the site's permits
    guard        BPMs whose readings are not the beam's, by the `orbit_model`
    steering     the ramp, the feed-forward and the controller's step
    growth       an orbit that grows
    writes       moves of an open loop, the last check of all kicks, and the ring's echo of them
    outlets      sending the kicks
    history      the record of frames, and the cursor that reads it

Each part has a record of its own, the Python that fills it, and its `@compiled` functions. `layout`
has what they share. Frames come in through `datagrams` or `inlets`, whose sockets and channels the
`links` open. `core.Core` is Python's handle on all this: it edits the memory only through an
`exchange`, and reads it as a `snapshot`.
"""
