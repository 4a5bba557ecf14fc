"""Makes a user's `System` a `Model` that the solvers can work on, and tries it before any work."""
