"""Figures. They use matplotlib's objects alone, so no window opens and no user's style changes."""
