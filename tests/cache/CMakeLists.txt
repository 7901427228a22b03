adapt_tests(layer_cache)
