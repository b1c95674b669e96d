"""The closed loop of a large ring, at the cost of one decomposition for all frequencies.

    reduced ──► resolvent
       └──────► lanczos

`reduced` puts the loop in R's singular vectors, `resolvent` inverts it at any frequency, and
`lanczos` takes norms from products alone. Small rings are quicker with plain dense algebra.
"""
