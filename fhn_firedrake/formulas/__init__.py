"""Text to one expression tree, and from that to numbers, arrays, UFL and C."""
