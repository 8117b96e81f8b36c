"""Files that users write or read: tables, TOML, board lines, run folders and result folders."""
