adapt_layer(check layer_direct)
