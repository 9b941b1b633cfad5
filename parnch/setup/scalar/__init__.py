"""The scalar method, for a field whose stiff force holds only itself. Its formulas call it u."""
