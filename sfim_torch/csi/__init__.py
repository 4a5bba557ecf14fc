"""What the base station knows of the channels: estimates from pilots, and channels that have aged."""
