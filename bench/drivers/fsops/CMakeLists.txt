adapt_driver(fsops)
