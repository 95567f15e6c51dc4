"""Line charts as plain data (`chart`), their `thinning`, ticks (`axis`), margins (`layout`), `drawing` and `svg`."""
