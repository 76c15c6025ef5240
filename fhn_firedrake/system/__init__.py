"""The semi-discrete system and its derivatives. A *state* is an array (species, nodes)."""
