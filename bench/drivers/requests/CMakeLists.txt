adapt_driver(requests)
