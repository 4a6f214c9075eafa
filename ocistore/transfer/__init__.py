"""Moving images in and out: layouts, archives and registries."""
