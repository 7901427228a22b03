adapt_driver(linkops adapt pmemobj)
