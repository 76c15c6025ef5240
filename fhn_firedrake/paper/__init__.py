"""The tables and figures of the paper's Section 4, computed again."""
