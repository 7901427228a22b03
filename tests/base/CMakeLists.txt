adapt_tests(layer_base)
