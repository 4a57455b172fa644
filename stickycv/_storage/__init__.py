"""Files: how they are written safely, and how those of earlier releases are read."""
