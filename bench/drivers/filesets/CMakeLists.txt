adapt_driver(filesets)
