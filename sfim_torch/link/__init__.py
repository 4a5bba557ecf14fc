"""A link: the sender, the band and the users, joined as `Downlink` or `Uplink`."""
