"""Moving fields between grids that are partitioned independently."""
