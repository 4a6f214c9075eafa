"""The way into the store. `install.py` has the one sequence that every command goes through."""
