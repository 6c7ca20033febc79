"""Drawings and solids as CAD programs save them: DXF to regions, and STL to closed surfaces."""
