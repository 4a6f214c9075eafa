"""containerd's snapshotter, and making an item one of its images."""
