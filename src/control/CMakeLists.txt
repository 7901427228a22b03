adapt_layer(control layer_base)
