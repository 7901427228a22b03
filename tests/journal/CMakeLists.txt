adapt_tests(layer_journal)
