# @package _global_
# The settings' defaults, with fading/multipath.yaml.
scenario: paper
