"""`symfb config`: a starting configuration, and its check against the live PVs."""
