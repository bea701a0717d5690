"""Files as people save them: tables, series, and folders that are written whole."""
