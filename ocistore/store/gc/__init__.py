"""What holds an item, what is garbage, and freeing it."""
