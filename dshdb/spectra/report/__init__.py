"""The report of `identify` and `annotate`: one page that needs no network."""
