"""What operators do with a loop beyond opening and closing it: references, bumps and retuning."""
