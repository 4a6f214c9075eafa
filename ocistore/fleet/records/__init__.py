"""Reading and changing the fleet's rows. Each function works within its caller's transaction."""
