# The built-in downlink or uplink.
name: link
