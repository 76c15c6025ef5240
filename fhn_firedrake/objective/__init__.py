"""The smooth terms of the cost, with their derivatives."""
