"""Columns of numbers from tables as people save them. docs/tables.md says what is accepted."""
