"""Minimisers of a smooth functional plus an L1 term over a box. They import no Firedrake."""
