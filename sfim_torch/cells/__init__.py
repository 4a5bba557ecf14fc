"""Unit cells from files. Each format is read into traces, and the traces are joined into the cell's states."""
