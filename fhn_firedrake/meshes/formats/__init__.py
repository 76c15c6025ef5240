"""A reader for each format. It gives `Elements`, or `Moment`s of grids."""
