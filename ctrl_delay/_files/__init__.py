"""Teams and designs as JSON files."""
