"""The scan, the grid, and which views and rows a block needs. Float64, millimetres, radians; no files."""
