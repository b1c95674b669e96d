"""What the IOC keeps in its state folder. docs/reference/files.md describes the formats."""
