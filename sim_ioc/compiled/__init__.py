"""The source of the simulated ring's machine code. Only its build imports it."""
