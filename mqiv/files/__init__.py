"""Read data files as people really save them, refusing whatever is ambiguous.

`_read_table` is the way in. It unpacks the file (`_container`) and hands it to its format's reader (`_delimited`,
`_parquet`, `_feather`, `_excel`, `_r`, `_stata_spss_sas`). Each gives `_untyped_columns`, which a `_loaded_file` then
types by the rules of `_column_types`. `_parquet_partitions` does the same a partition at a time.

docs/data.md has the rules that most files need. These are the finer ones.

Files
-----
The format is recognised by content, then by the file's ending. Compressed files, and text that is not UTF-8, are
unpacked in the temporary folder (TMPDIR). UTF-8, UTF-16 and UTF-32 are detected; other bytes are read as Windows-1252,
with a warning if they reach a category. A first line ``sep=;`` is obeyed. Text with blank rows, with cells of several
lines, or lined up by spaces gets a second, slower pass that checks every line. In an R workspace, models and functions
are passed over. A file may have up to 150,000 columns.

Names and rows
--------------
A name is matched exactly, and failing that without regard to case and spaces; one that fits two columns is an error.
The header is the row among the first 200 with most of the requested names. The visible sheet, or the R frame, is chosen
likewise, and a tie between sheets is an error.

Titles and wholly empty rows are skipped. A row that is empty only in the requested columns stays, as missing values.
These are errors that name the line: too few or too many cells, a quote that is not closed or that joins rows, and a
last row that holds the sum of the treatment or the instrument. The row names of R's ``write.table`` are skipped, with
a warning if they are not quoted.

Up to three rows below the names are left out, with a warning, if they end in Qualtrics' import codes, are
SurveyMonkey's second heading, or hold no figure and put different words over most columns of figures. Of several data
sets in a SAS transport file, the one with the requested names is read, or the one that `table` names.

Merged cells may spread a workbook's header over two rows. A column then has its lower name, and also the name with its
heading in front, as in "Pay before". A cell merged downwards fills each of its rows.

Parquet
-------
The parts of a folder must have the same columns, in types that fit one another, such as integers and floats. A folder
named ``key=value`` below the one that is read gives its rows that value, unless they store the column. It is typed like
a cell of a text file, unless pandas noted that it is text or a category. A category of numbers stays one; if it is
ordered, its levels run in the numbers' order, since Parquet does not keep another.

Numbers
-------
Text becomes the nearest double. Digits may be grouped, as in 1,234.5, 1.234,5, 1 234,5 and 1'234.5. One column has one
decimal mark. If all its values read both ways, the other columns' first rows decide. If they do not, `decimal` is asked
for, except that 1.234 is a fraction in a comma- or space-separated file and in the text columns of a typed format.

Dates
-----
Parquet, Feather and Excel have their own types, and R has Date and POSIXct. In Stata, SPSS and SAS, a date is a number
with a date or date-time display format. Stata's weeks, months and quarters, those formats' durations, and R's difftime
stay the stored numbers.

Text may be 2024-01-31, 2024/01/31, 31jan2024, 31 January 2024, Jan 31, 2024, 31.01.2024 or 1/31/2024, each with or
without a time and an offset from UTC; a month, such as 2024-01; or a duration, such as 08:30 or 2 days 03:00:00. Years
of two digits are read as 1969 to 2068, with a warning. A cell that is no date, among dates, is an error.

Missing values
--------------
The usual markers are an empty cell, ".", ".a" to ".z", NA, N/A, n/a, <NA>, NaN, nan, NAN, NULL, null, \\N and a
spreadsheet's errors, such as #N/A. In `na_values`, words and labels match in any case, and numbers at the column's
precision. There is a warning if a value matches nothing, or if one that is meant for every column lies among the
ordinary values of one of several that it blanks.

A code is suspect if its English label says so, or if it is one such as 9, 88, 999 or -7 that lies far from the other
values. An estimate warns of those in the outcome, the placebos and the columns behind expressions and subsets, and in
covariates and weights that have value labels.

Categories
----------
Figures that a typed format stores as text get a warning, unless they have leading zeros. In text files and workbooks,
whole numbers are categories, with a warning, if they have leading zeros or are too long for a conversion to keep apart.
An ordered factor keeps its order, and other levels are sorted. Only the value labels of codes that occur count, and
labels that restate their codes, such as 30 "30 years", leave a column numeric.
"""

from mqiv.files._options import FileWarning, ReadOptions
from mqiv.files._read_table import read_table

__all__ = ["FileWarning", "ReadOptions", "read_table"]
