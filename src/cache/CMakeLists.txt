adapt_layer(cache layer_fs)
