"""Reading the files that instruments and spreadsheets write."""
