adapt_tests(layer_check)
