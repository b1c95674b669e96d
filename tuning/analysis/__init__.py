"""The paper's results as functions of plain arrays. docs/paper.md maps them to its sections."""
