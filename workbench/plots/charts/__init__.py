"""Line charts as plain data, and their drawing as inline SVG."""
