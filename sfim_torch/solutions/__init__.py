"""What solving a system leaves: its quantities, its own parameters and its stacks."""
