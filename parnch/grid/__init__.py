"""The box and its boundaries, its modes, and how ranks divide them."""
