"""The formats of users' data files, one module for each."""
