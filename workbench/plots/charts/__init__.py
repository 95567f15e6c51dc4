"""Line charts as plain data (`chart`), their `thinning`, ticks (`axis`) and margins (`layout`), and their `svg`."""
