adapt_layer(alloc layer_journal)
