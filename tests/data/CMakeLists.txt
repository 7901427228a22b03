adapt_tests(layer_data)
