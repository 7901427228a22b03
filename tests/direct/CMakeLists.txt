adapt_tests(layer_check layer_direct)
