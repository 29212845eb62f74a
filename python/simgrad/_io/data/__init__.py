"""Users' tables: files as people save them, to numbers, times, series and graphs."""
