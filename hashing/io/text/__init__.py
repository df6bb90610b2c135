"""Tables and lists in text files, as spreadsheets, NumPy, pandas and R save them."""
