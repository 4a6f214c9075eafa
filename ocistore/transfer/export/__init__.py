"""The way out of the store: layouts, archives, registries and flat trees."""
