"""A `Program` as machine code for this processor, and the memory that it runs on."""
