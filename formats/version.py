"""The release, which results and reports record."""

VERSION = "0.2.0"
