"""The controller's step, written once and then translated to machine code or to C.

    gain ──► choice ──► layout ──┐                     ┌─► llvm/ ──► `Controller`
                                 ├─► cascade: Program ─┤
    loop ──► law, limiting ──────┘                     └─► c/ ─────► `export_c`

`layout` lists the operations that compute K y. `law` and `limiting` give the equations of the
filter and the limits. `cascade` joins these, for all stages, into the functions of one `Program`.
The two translators know the statements of `program`, and nothing of feedback.
"""
