"""The electrodes as solids, and where their surfaces cut the grid."""
