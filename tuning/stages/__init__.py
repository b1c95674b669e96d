"""Stacks tuned arrays, with the RF beneath them. See docs/explanations/stages.md."""
