"""Write a report: its tables and figures as files, and one HTML page that shows them."""
