"""The box and its boundaries, the pores of a mask, the modes, and how ranks divide them."""
