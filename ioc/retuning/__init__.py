"""New designs while the loop runs: made in another process, and swapped in between two frames."""
