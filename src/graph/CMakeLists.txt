adapt_layer(graph layer_alloc)
