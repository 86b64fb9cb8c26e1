"""Basix elements, the staggered spaces, the UFL forms."""
