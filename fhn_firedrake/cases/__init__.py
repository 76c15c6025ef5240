"""Case files and meshes. Only `build` imports Firedrake, so bad input is refused at once."""
