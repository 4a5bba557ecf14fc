"""The textbook's powers and beams, for a link whose phases and offsets are given. They are computed in NumPy."""
