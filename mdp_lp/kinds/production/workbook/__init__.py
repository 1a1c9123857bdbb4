"""A production model as the sheets of a workbook."""
