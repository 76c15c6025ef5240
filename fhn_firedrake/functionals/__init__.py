"""The smooth part of the reduced cost, with OD or DO derivatives."""
