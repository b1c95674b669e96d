"""What the IOC keeps in its state folder. docs/files.md describes the formats."""
