"""The fleet's database: its tables, its versions, and its transactions."""
