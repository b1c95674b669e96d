"""The link to the ring. Only `channel` and `plane` import an EPICS library."""
