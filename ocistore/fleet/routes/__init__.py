"""The routes under `/api/v11/`, one module for each kind of thing."""
