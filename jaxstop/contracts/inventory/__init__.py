"""What `Storage` and `VolumeSwing` share: a grid of levels, and the trades between them."""
