"""The demos: a folder each, with a case file of the same name."""
