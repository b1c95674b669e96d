"""`symfb demo`: both IOCs as processes on loopback, and a view of the orbit."""
