"""Read CAD files: DXF drawings become regions, and STL solids become closed surfaces."""
