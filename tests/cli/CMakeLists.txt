adapt_tests(layer_cli)
