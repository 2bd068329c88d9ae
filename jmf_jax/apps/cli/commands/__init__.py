"""Each command's flags. Its work is in the file of the same name, one folder up."""
