"""What a solver may change: the blocks that a model's parts register, and how values get into them."""
