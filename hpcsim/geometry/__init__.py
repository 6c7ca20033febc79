"""Solids, and their cut of the grid."""
