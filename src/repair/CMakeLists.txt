adapt_layer(repair layer_check)
