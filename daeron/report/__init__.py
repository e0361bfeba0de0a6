"""`daeron report`: from the logs in output folders to a page, plots and tables."""
