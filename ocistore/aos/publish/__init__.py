"""Writing installed items as the packages and desired statuses that `apply` takes."""
