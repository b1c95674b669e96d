"""What a given gain does on a ring. docs/explanations/paper.md maps it to the paper."""
