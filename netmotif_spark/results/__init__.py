"""What an analysis finds, as typed records, and their one conversion to and from table rows."""
