"""A `Program` as C99."""
