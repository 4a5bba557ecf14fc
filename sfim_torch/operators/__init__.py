"""The linear maps of a link. Each takes its equation from `physics`, or a kernel where `shortcuts` allows one."""
