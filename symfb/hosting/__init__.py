"""What both IOCs need from their process and its network, with no EPICS library imported."""
