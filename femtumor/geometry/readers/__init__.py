"""One reader for each kind of file. Their messages follow the file's name, and call it "it"."""
