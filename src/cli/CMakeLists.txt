adapt_layer(cli layer_base)
