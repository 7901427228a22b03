adapt_tests(layer_alloc)
