"""What the command line and Python both do, one verb a file."""
