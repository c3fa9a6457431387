"""A report: its tables and figures as files, and one page that shows them."""
