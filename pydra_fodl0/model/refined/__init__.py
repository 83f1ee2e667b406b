"""Private. The default method: 0 to 3 fibres a voxel, off the grid."""
