# @package figure.cdf
kind: cdf
curve: architecture
curves: [rsim, hsim, sfim]
