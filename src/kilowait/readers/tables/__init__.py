"""Reads any file or data frame as named columns of text, and that text as numbers and times.

A source passes through these modules in order:

1. `containers` opens folders and archives.
2. `formats` turns each file into grids of text, called sheets.
3. `header` finds the titles and the rows of data in a sheet.
4. `table` joins the sheets that have the same titles.
5. `numbers` and `times` read single columns of a table.
"""
