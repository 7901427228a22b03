adapt_tests(layer_pool)
