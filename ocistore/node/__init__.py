"""What the unit configuration says for this node."""
