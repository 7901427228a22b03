adapt_tests(layer_control)
