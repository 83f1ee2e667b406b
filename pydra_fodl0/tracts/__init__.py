"""Private. Named tracts: an atlas, its registration to a fit, and measures along each bundle."""
