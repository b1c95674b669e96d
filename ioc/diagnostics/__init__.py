"""What helps an operator to judge the beam. None of it steers, and none is on a frame's way."""
