adapt_tests(layer_graph)
