"""Commands beside the IOC: commissioning, the demo and post-mortems. The IOC imports none."""
