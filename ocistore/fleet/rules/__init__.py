"""The fleet's rules. Each is a pure function of rows and a clock."""
