adapt_tests(layer_fs layer_check)
