"""Line charts as plain data (`chart`), their ticks (`axis`) and margins (`layout`), and their SVG (`svg`)."""
