adapt_driver(marked)
